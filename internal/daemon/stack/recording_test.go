package stack_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/mlkem"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

var record = flag.Bool("record", false, "record testdata/pair-key.json afresh, with a whole daemon as the Sender")

// A recording is two taps, as the Recipient saw them. All bytes are in hex.
type recording struct {
	About     string        `json:"about"`
	StaticKey string        `json:"recipient_static_private_key"`
	Seed      string        `json:"recipient_ml_kem_seed"`
	PairKey   string        `json:"pair_key"`
	Taps      []recordedTap `json:"taps"`
}

type recordedTap struct {
	EphemeralKey string    `json:"recipient_ephemeral_private_key"`
	Binding      string    `json:"binding"`
	ChannelKeys  string    `json:"channel_keys"`
	PDUs         []message `json:"pdus"`
	Greetings    []message `json:"greetings"`
	Packets      []message `json:"packets_before_sealing"`
}

type message struct {
	From  string `json:"from"`
	Bytes string `json:"bytes"`
}

func logMessage(list *[]message, from string, b []byte) {
	*list = append(*list, message{from, hex.EncodeToString(b)})
}

var (
	manualKey, _ = ecdh.X25519().NewPrivateKey(bytes.Repeat([]byte{0x11}, 32))
	manualSeed   = bytes.Repeat([]byte{0x33}, mlkem.SeedSize)
	manualNonce  = bytes.Repeat([]byte{0xb0}, 16)
)

// manualAnswer accepts stream 0, has read 4 bytes, writes "pong" and finishes.
const manualAnswer = "\x82\x00\x00\x86\x00\x01\x04\x83\x00\x04pong\x05\x00\x04"

// A manualPeer is the Recipient in one tap. It follows docs/protocol.md, and uses no code of the session's.
type manualPeer struct {
	nfcsec.Link
	recordedTap
	pairKey []byte
	request nfcsec.NoteRequest
	keys    testrig.ChannelKeys
	got     []byte
}

func (p *manualPeer) ReadPDU() ([]byte, error) {
	pdu, err := p.Link.ReadPDU()
	logMessage(&p.PDUs, "sender", pdu)
	return pdu, err
}

func (p *manualPeer) WritePDU(pdu []byte) error {
	logMessage(&p.PDUs, "recipient", pdu)
	return p.Link.WritePDU(pdu)
}

// answer opens the Sender's first sealed packet, and returns the Recipient's.
func (p *manualPeer) answer(sealed []byte, received byte) []byte {
	packet, answer := p.keys.Open(sealed, true, 0), append([]byte{received}, manualAnswer...)
	for _, f := range testrig.ParseFrames(packet) {
		if f.Type == testrig.FrameData {
			p.got = f.Body
		}
	}
	logMessage(&p.Packets, "sender", packet)
	logMessage(&p.Packets, "recipient", answer)
	return p.keys.Open(answer, false, 0) // Sealing is the same as opening.
}

func (p *manualPeer) Note(r nfcsec.NoteRequest) []byte {
	p.request = r
	theirs := testrig.ParseGreeting(r.Received)
	ours := testrig.Greeting{Head: slices.Concat([]byte{5}, r.Binding[:8], manualNonce, []byte{0}), Fields: map[byte][]byte{testrig.FieldKey: nil}}
	if p.keys = testrig.NewChannelKeys(p.pairKey, r.Binding); p.keys.Names(theirs, true) {
		ours.Fields[testrig.FieldPacket] = p.answer(theirs.Fields[testrig.FieldPacket], 1)
		ours.Fields[testrig.FieldKey] = p.keys.Name(ours, false)
	} else {
		private, _ := mlkem.NewDecapsulationKey768(manualSeed) // It has the right length.
		ours.Fields[testrig.FieldPacket] = append([]byte{0, testrig.FrameKey, 0}, private.EncapsulationKey().Bytes()...)
		logMessage(&p.Packets, "recipient", ours.Fields[testrig.FieldPacket])
	}
	logMessage(&p.Greetings, "sender", r.Received)
	logMessage(&p.Greetings, "recipient", ours.Encode())
	return ours.Encode()
}

func (p *manualPeer) finishExchange(conn *nfcsec.Conn) error {
	packet, err := conn.Receive()
	if err != nil {
		return err
	}
	logMessage(&p.Packets, "sender", packet)
	ciphertext, confirmation := packet[3:][:mlkem.CiphertextSize768], packet[3+mlkem.CiphertextSize768:]
	private, _ := mlkem.NewDecapsulationKey768(manualSeed) // It has the right length.
	shared, kemErr := private.Decapsulate(ciphertext)
	secret := slices.Concat(shared, p.request.PeerKey, p.request.Received[9:25], manualKey.PublicKey().Bytes(), manualNonce, private.EncapsulationKey().Bytes(), ciphertext)
	p.pairKey, err = hkdf.Key(sha256.New, secret, p.request.Binding, "nfcsecd/1 pair key", 32)
	if p.keys = testrig.NewChannelKeys(p.pairKey, p.request.Binding); errors.Join(kemErr, err) != nil || !bytes.Equal(confirmation, p.keys.Confirmation()) {
		return errors.New("the confirmation is wrong")
	}
	if packet, err = conn.Receive(); err != nil {
		return err
	}
	return conn.Send(p.answer(packet, 2))
}

// answerTwoTaps calls tap for the link of each.
func answerTwoTaps(tap func(n int) nfcsec.Link) (r recording, _ error) {
	r = recording{
		About:     `In each tap the Sender opens the service "job" and sends "ping", and gets "pong". The first has the key exchange, and in the second both ride in the handshake.`,
		StaticKey: hex.EncodeToString(manualKey.Bytes()), Seed: hex.EncodeToString(manualSeed),
	}
	suite, _ := noise.New(manualKey) // It is of X25519.
	var pairKey []byte
	for n := range 2 {
		p, ephemeral := &manualPeer{Link: tap(n), pairKey: pairKey}, bytes.Repeat([]byte{0x21 + byte(n)}, 32)
		conn, err := nfcsec.Respond(p, nfcsec.SCH, nfcsec.Config{Suites: []nfcsec.Suite{suite}, Rand: bytes.NewReader(ephemeral), Notes: p})
		if err == nil && n == 0 {
			err = p.finishExchange(conn)
		}
		if err != nil || string(p.got) != "ping" {
			return r, errors.Join(fmt.Errorf("tap %d brought %q", n, p.got), err)
		}
		p.EphemeralKey, p.Binding, p.ChannelKeys = hex.EncodeToString(ephemeral), hex.EncodeToString(p.request.Binding), hex.EncodeToString(p.keys)
		pairKey, r.PairKey, r.Taps = p.pairKey, hex.EncodeToString(p.pairKey), append(r.Taps, p.recordedTap)
	}
	return r, nil
}

func TestADaemonAsksAPeerThatFollowsTheManual(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := inproc.NewDevice(t, "sender")
		if err := d.Paired.Add(store.ID(manualKey), trust.Terms{}); err != nil {
			t.Fatal(err)
		}
		finish := func() {}
		r, err := answerTwoTaps(func(int) nfcsec.Link {
			finish()
			time.Sleep(time.Minute) // No session waits any more.
			asked := testrig.Background(func() error {
				conn, err := connectWith(t.Context(), d, []byte("ping"), true)
				if err != nil {
					return err
				}
				return errors.Join(testrig.Expect(conn, []byte("pong")), conn.Finish())
			})
			synctest.Wait()
			air := &linktest.Air{Info: link.Info{FramePDU: nfcsec.DefaultMaxPDU, MaxPDU: nfcsec.DefaultMaxPDU}, Delay: time.Millisecond}
			initiator, target := air.Ends()
			served := testrig.Background(func() error { return d.Stack.Serve(d.Life(), initiator) })
			finish = func() {
				if err := asked(); err != nil {
					t.Error(err)
				}
				air.Cut()
				_ = served() // It ends with the link.
			}
			return target
		})
		if finish(); err == nil && *record {
			text, _ := json.MarshalIndent(r, "", "  ")
			err = os.WriteFile("testdata/pair-key.json", append(text, '\n'), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	})
}

// A replay is a link that gives the Sender's recorded PDUs.
type replay struct{ pdus []message }

func (*replay) WritePDU([]byte) error { return nil }

func (r *replay) ReadPDU() ([]byte, error) {
	i := slices.IndexFunc(r.pdus, func(m message) bool { return m.From == "sender" })
	if i < 0 {
		return nil, io.EOF
	}
	defer func() { r.pdus = r.pdus[i+1:] }()
	return hex.DecodeString(r.pdus[i].Bytes)
}

func TestTheRecordingFollowsTheManual(t *testing.T) {
	var want recording
	text, err := os.ReadFile("testdata/pair-key.json")
	if err := errors.Join(err, json.Unmarshal(text, &want)); err != nil {
		t.Fatal(err)
	}
	if got, err := answerTwoTaps(func(n int) nfcsec.Link { return &replay{want.Taps[n].PDUs} }); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}
