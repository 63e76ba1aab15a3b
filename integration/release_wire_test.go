package integration

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

// This file replays what each release sent inside its secure channel, so that it can
// be tested without git history. The layer below is pinned by the transcripts in
// nfcsec/testdata.

// A scriptedPeer is one end of a secure channel over sim, run by the test.
type scriptedPeer struct {
	*nfcsec.Conn
	air net.Conn
}

func (p *scriptedPeer) WritePDU(pdu []byte) error { _, err := p.air.Write(pdu); return err }

func (p *scriptedPeer) ReadPDU() ([]byte, error) {
	buf := make([]byte, nfcsec.DefaultMaxPDU)
	n, err := p.air.Read(buf)
	return buf[:n], err
}

// meetDaemon starts a daemon in the given role, and sets up a secure channel with it.
func (w *world) meetDaemon(name, role, suiteName string) (*testrig.Device, *scriptedPeer) {
	path, p := w.path(name+".air"), new(scriptedPeer)
	d := w.start(name, "--role", role, "--transport", "sim:"+path, "--suite", suiteName)
	suite, handshake := sec01.New(), nfcsec.Initiate
	var err error
	if suiteName == "noise" {
		key, _ := ecdh.X25519().GenerateKey(rand.Reader)
		suite, err = noise.New(key)
		w.must(err)
	}
	if role == "target" {
		p.air, err = net.Dial("unixpacket", path)
	} else {
		l, listenErr := net.Listen("unixpacket", path)
		w.must(listenErr)
		defer l.Close()
		p.air, err = l.Accept()
		handshake = nfcsec.Respond
	}
	w.must(err)
	w.Cleanup(func() { p.air.Close() })
	p.Conn, err = handshake(p, nfcsec.SCH, nfcsec.Config{Suites: []nfcsec.Suite{suite}})
	w.must(err)
	return d, p
}

// rebind makes a greeting valid in p's channel.
func (p *scriptedPeer) rebind(greeting []byte) []byte {
	return slices.Concat(greeting[:1], p.Info().Binding[:8], greeting[9:])
}

// wireJob is what each daemon does in a recording: it serves one channel, and opens one.
func (w *world) wireJob(d *testrig.Device) (wait func() error) {
	request, reply := testrig.Pattern(1, 40), testrig.Pattern(2, 60)
	l, err := d.Client().Listen(w.ctx, "job")
	w.must(err)
	w.Cleanup(func() { l.Close() })
	served := testrig.Background(func() error {
		conn, err := l.AcceptConn()
		if err != nil {
			return err
		}
		return testrig.Exchange(conn, reply, request)
	})
	return testrig.Background(func() error {
		conn, err := d.Client().Connect(w.ctx, "job")
		if err != nil {
			return err
		}
		return errors.Join(testrig.Exchange(conn, request, reply), served())
	})
}

// recordPackets stands between two daemons of the release, and returns their packets
// in hex, each after its sender's role.
func recordPackets(t *testing.T, releaseDir, suite string) (lines []string) {
	w := newWorld(t)
	w.bin = map[string]string{"a": releaseDir + "/bin", "b": releaseDir + "/bin"}
	a, toA := w.meetDaemon("a", "initiator", suite)
	b, toB := w.meetDaemon("b", "target", suite)
	jobA, jobB := w.wireJob(a), w.wireJob(b)
	var mu sync.Mutex
	relay := func(role string, from, to *scriptedPeer) {
		for first := true; ; first = false {
			packet, err := from.Receive()
			if err != nil {
				return
			}
			if mu.Lock(); len(packet) > 1 {
				lines = append(lines, role+" "+hex.EncodeToString(packet))
			}
			if mu.Unlock(); first {
				packet = to.rebind(packet)
			}
			_ = to.Send(packet) // If it fails, so do the jobs.
		}
	}
	go relay("initiator", toA, toB)
	go relay("target", toB, toA)
	w.must(errors.Join(jobA(), jobB()))
	mu.Lock()
	defer mu.Unlock()
	return slices.Clone(lines)
}

// The release refuses the types of frame between these two.
const lastReleaseFrame, firstOptionalFrame = 9, 64

// streamContent is what a side says on each stream, however it is split into packets.
type streamContent map[uint64]string

func (c streamContent) add(packet []byte) error {
	for _, f := range testrig.ParseFrames(packet) {
		switch f.Type {
		case testrig.FrameData:
			c[f.Stream] += hex.EncodeToString(f.Body)
		case testrig.FrameOpen, testrig.FrameAccept, testrig.FrameFin:
			c[f.Stream] += fmt.Sprintf("<%d %s>", f.Type, f.Body)
		default:
			if f.Type > lastReleaseFrame && f.Type < firstOptionalFrame {
				return fmt.Errorf("the release does not know frame type %d", f.Type)
			}
		}
	}
	return nil
}

// replay sends the packets, each once the OPEN or FIN that it answers has come,
// and adds what the daemon sends to heard.
func (p *scriptedPeer) replay(packets [][]byte, heard streamContent) error {
	packets[0] = p.rebind(packets[0])
	greeted, heardGreeting, received := false, false, byte(0)
	due := func() bool {
		return len(packets) > 0 && (!greeted || heardGreeting && !slices.ContainsFunc(testrig.ParseFrames(packets[0]), func(f testrig.Frame) bool {
			return f.Type == testrig.FrameAccept && heard[f.Stream^1] == "" || f.Type == testrig.FrameStop && !strings.Contains(heard[f.Stream^1], "<5 ")
		}))
	}
	for unanswered := false; ; {
		for due() || unanswered {
			packet := []byte{received}
			if !greeted {
				packet = packets[0]
			} else if due() {
				packet = append(packet, packets[0][1:]...)
			}
			if err := p.Send(packet); errors.Is(err, nfcsec.ErrNotReady) {
				break
			} else if err != nil {
				return err
			}
			if len(packet) > 1 {
				packets = packets[1:]
			}
			greeted, unanswered = true, false
		}
		packet, err := p.Receive()
		switch {
		case err != nil:
			return err
		case !heardGreeting && len(packet) > 0:
			if heardGreeting = true; packet[0] < 1 || !slices.Equal(packet[:9], p.rebind(packet)[:9]) {
				return fmt.Errorf("the release would refuse the greeting %x", packet)
			}
		case len(packet) > 1:
			received++
			if err := heard.add(packet); err != nil {
				return err
			}
		}
		unanswered = heardGreeting && len(packet) > 1 || p.Info().LockStep
	}
}

func TestReleasesRecordedPackets(t *testing.T) { eachRelease(t, testRecordedPackets) }

func testRecordedPackets(t *testing.T, release string) {
	for suite := range secretLengths {
		sent := map[string][][]byte{}
		for _, line := range recorded(t, release, "packets-"+suite+".txt", func(dir string) []string { return recordPackets(t, dir, suite) }) {
			role, digits, _ := strings.Cut(line, " ")
			packet, _ := hex.DecodeString(digits)
			sent[role] = append(sent[role], packet)
		}
		for role, peerRole := range map[string]string{"initiator": "target", "target": "initiator"} {
			t.Run(suite+" "+role, func(t *testing.T) {
				w := newWorld(t)
				want, heard := streamContent{}, streamContent{}
				for _, packet := range sent[role][1:] {
					w.must(want.add(packet))
				}
				d, peer := w.meetDaemon("d", role, suite)
				job := w.wireJob(d)
				replayed := testrig.Background(func() error { return peer.replay(slices.Clone(sent[peerRole]), heard) })
				jobErr := job()
				peer.air.Close()
				if replayErr := replayed(); jobErr != nil || len(want) != 2 || !maps.Equal(heard, want) {
					t.Errorf("the job gave %v and the replay %v; the daemon sent\n%v\nand the release\n%v", jobErr, replayErr, heard, want)
				}
			})
		}
	}
}
