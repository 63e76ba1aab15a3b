package linktest

import (
	"bytes"
	"context"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// patience limits Conform. Nothing waits so long unless it has failed.
const patience = 2 * time.Minute

// A Once is a transport that is one link, and a function that takes that link down.
type Once struct {
	Link link.Link
	Down func()
}

// Run implements link.Transport.
func (o Once) Run(ctx context.Context, host link.Host) {
	defer o.Down()
	_ = host.Serve(ctx, o.Link)
}

// Conform runs two transports whose adapters touch, and tests their first link against the
// contract of link.Link. It does so twice, since either end may be the first to leave.
func Conform(t *testing.T, touching func(*testing.T) (initiator, target link.Transport)) {
	for leaver, name := range []string{"the initiator leaves", "the target leaves"} {
		t.Run(name, func(t *testing.T) {
			first, second := touching(t)
			ends := [2]*subject{start(t, first, link.Initiator), start(t, second, link.Target)}
			initiator, target := ends[0], ends[1]
			initiator.awaitLink()
			initiator.send([]byte("first")) // A polled target has no link until this arrives.
			target.awaitLink()
			target.expect([]byte("first"))
			checkInfo(t, initiator.Info(), target.Info())
			checkPDUs(initiator, target)
			if ends[leaver] == initiator {
				target.sendTo(initiator, []byte("your turn"))
			}
			checkLeaving(ends[leaver], ends[1-leaver])
		})
	}
}

func checkInfo(t *testing.T, initiator, target link.Info) {
	if !initiator.Initiator || target.Initiator || initiator.Polled != target.Polled || initiator.LocalID != target.PeerID || initiator.PeerID != target.LocalID {
		t.Fatalf("the two ends do not match: %+v and %+v", initiator, target)
	}
	for _, i := range []link.Info{initiator, target} {
		if i.Adapter == "" || i.FramePDU < 1 || i.FramePDU > i.MaxPDU || i.MaxPDU < nfcsec.MinMaxPDU || i.Unsendable.Limit(i.MaxPDU) != i.MaxPDU {
			t.Fatalf("no session could run on %+v", i)
		}
	}
}

// checkPDUs starts and ends with the target's turn.
func checkPDUs(initiator, target *subject) {
	for _, size := range []func(link.Info) int{
		func(link.Info) int { return 1 },
		func(i link.Info) int { return i.FramePDU },
		func(i link.Info) int { return min(i.FramePDU+1, i.MaxPDU) },
		func(i link.Info) int { return i.MaxPDU },
	} {
		target.sendTo(initiator, target.pdu(size(target.Info())))
		initiator.sendTo(target, initiator.pdu(size(initiator.Info())))
	}
	if target.Info().Polled {
		target.sendTo(initiator, nil)
		initiator.sendTo(target, nil)
		return
	}
	for _, pair := range [][2]*subject{{target, initiator}, {initiator, target}} {
		burst := [][]byte{pair[0].pdu(30), pair[0].pdu(20), pair[0].pdu(40)}
		for _, pdu := range burst {
			pair[0].send(pdu)
		}
		for _, pdu := range burst {
			pair[1].expect(pdu)
		}
	}
}

// checkLeaving requires that a last PDU arrives, and that the other end then sees a failure.
func checkLeaving(leaver, stayer *subject) {
	blocked := make(chan error)
	go func() { _, err := leaver.ReadPDU(); blocked <- err }()
	leaver.Interrupt()
	if _, err := leaver.ReadPDU(); <-blocked == nil || err == nil {
		leaver.t.Fatal("a read succeeded after Interrupt")
	}
	leaver.sendTo(stayer, []byte("goodbye"))
	if stayer.Info().Polled {
		stayer.send(nil)
	}
	leaver.leave()
	if pdu, err := stayer.ReadPDU(); err == nil || stayer.ctx.Err() != nil {
		stayer.t.Fatalf("after the peer had left, a read gave %q, %v", pdu, err)
	}
}

// A subject is one end of the link under test, and the host of its transport.
type subject struct {
	link.Link
	t      *testing.T
	ctx    context.Context
	linked chan link.Link
	out    chan []byte
	leave  func() // lets the writes finish, and takes the link down
	made   byte
	read   [][2][]byte // each PDU that was read, and what it should be
}

func start(t *testing.T, transport link.Transport, role link.Role) *subject {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	s := &subject{t: t, ctx: ctx, linked: make(chan link.Link, 1), out: make(chan []byte, 8)}
	s.leave = sync.OnceFunc(func() { close(s.out) })
	adapters := link.NewAdapters(slog.New(slog.DiscardHandler), func() {})
	adapters.SetDefaultRole(role)
	running, stop := context.WithCancel(ctx)
	var done sync.WaitGroup
	done.Go(func() {
		transport.Run(running, link.Host{Server: server{s, stop}, Registry: adapters, Watchdog: server{}})
	})
	t.Cleanup(func() { s.leave(); cancel(); done.Wait() })
	return s
}

type server struct {
	subject *subject
	stop    func()
}

func (server) Alive(string, time.Duration) {}

// Serve writes beside the test's reads, as the daemon does, and gives up reading if a write fails.
func (s server) Serve(_ context.Context, l link.Link) error {
	defer s.stop()
	defer context.AfterFunc(s.subject.ctx, l.Interrupt)()
	s.subject.linked <- l
	for pdu := range s.subject.out {
		if l.WritePDU(pdu) != nil {
			l.Interrupt()
		}
	}
	return link.ErrLost
}

func (s *subject) awaitLink() {
	select {
	case s.Link = <-s.linked:
	case <-s.ctx.Done():
		s.t.Fatal("no link came")
	}
}

// pdu returns one that differs from those before, with n bytes unless that length is unsendable.
func (s *subject) pdu(n int) []byte {
	if s.Info().Unsendable.Has(n) {
		n--
	}
	s.made++
	pdu := make([]byte, n)
	for i := range pdu {
		pdu[i] = s.made + byte(i%251)
	}
	return pdu
}

func (s *subject) send(pdu []byte) { s.out <- bytes.Clone(pdu) }

func (s *subject) sendTo(other *subject, pdu []byte) {
	s.t.Helper()
	s.send(pdu)
	other.expect(pdu)
}

// expect also requires that a read leaves the earlier PDUs as they were.
func (s *subject) expect(want []byte) {
	s.t.Helper()
	got, err := s.ReadPDU()
	s.read = append(s.read, [2][]byte{got, want})
	for i, pair := range s.read {
		if err != nil || !bytes.Equal(pair[0], pair[1]) {
			s.t.Fatalf("after read %d gave the error %v, PDU %d is %x; want %x", len(s.read), err, i+1, pair[0], pair[1])
		}
	}
}
