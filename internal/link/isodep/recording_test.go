package isodep_test

import (
	"bytes"
	"context"
	"crypto/ecdh"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

var record = flag.Bool("record", false, "record testdata/exchange.json afresh, with a whole daemon as the card")

// A recording is one tap, as the reader saw it. All bytes are in hex.
type recording struct {
	About        string `json:"about"`
	StaticKey    string `json:"reader_static_private_key"`
	EphemeralKey string `json:"reader_ephemeral_private_key"`
	APDUs        []pair `json:"apdus"`
	PDUs         []pair `json:"pdus"`
	Packets      []pair `json:"packets"`
}

type pair struct {
	Reader string `json:"reader"`
	Card   string `json:"card"`
}

func pairOf(reader, card []byte) pair {
	return pair{hex.EncodeToString(reader), hex.EncodeToString(card)}
}

func unhex(s string) []byte {
	b, _ := hex.DecodeString(s)
	return b
}

var recordedRequest, recordedReply = bytes.Repeat([]byte("request "), 35), bytes.Repeat([]byte("reply "), 50)

// greeter is the reader's greeting, as docs/protocol.md gives it: version 4, and no offers.
type greeter struct{ sent []byte }

func (g *greeter) Note(r nfcsec.NoteRequest) []byte {
	g.sent = slices.Concat([]byte{4}, r.Binding[:8], bytes.Repeat([]byte{0xa0}, 16), []byte{0})
	return g.sent
}

// askAsAPhoneWould runs the reader's side without package session, and returns what it saw.
func askAsAPhoneWould(transmit func([]byte) ([]byte, error)) (r recording, err error) {
	static, ephemeral := bytes.Repeat([]byte{0x11}, 32), bytes.Repeat([]byte{0x22}, 32)
	r = recording{
		About:     `A reader opens the service "ask", sends 280 bytes and gets 300 back. The first packets are the greetings, which are notes in VFY_REQ and VFY_RES.`,
		StaticKey: hex.EncodeToString(static), EphemeralKey: hex.EncodeToString(ephemeral),
	}
	l, err := isodep.Select("reader", func(command []byte) ([]byte, error) {
		answer, err := transmit(command)
		r.APDUs = append(r.APDUs, pairOf(command, answer))
		return answer, err
	}, func() {})
	if err != nil {
		return r, err
	}
	key, _ := ecdh.X25519().NewPrivateKey(static)
	suite, _ := noise.New(key)
	var g greeter
	conn, err := nfcsec.Initiate(pduSpy{l, &r.PDUs}, nfcsec.SCH, nfcsec.Config{Suites: []nfcsec.Suite{suite}, LockStep: true, Rand: bytes.NewReader(ephemeral), Notes: &g})
	if err != nil {
		return r, err
	}
	r.Packets = []pair{pairOf(g.sent, conn.Info().Note)}
	const length = "\x98\x02" // 280
	packet := slices.Concat([]byte("\x00\x81\x01\x03ask\x83\x01"+length), recordedRequest, []byte("\x05\x01"+length))
	var got []byte
	for acks, finished := byte(0), false; !finished; packet = []byte{acks} {
		err := conn.Send(packet)
		answer, receiveErr := conn.Receive()
		if err := errors.Join(err, receiveErr); err != nil {
			return r, err
		}
		if r.Packets = append(r.Packets, pairOf(packet, answer)); len(answer) > 1 {
			acks++
			for _, f := range testrig.ParseFrames(answer) {
				if finished = finished || f.Type == testrig.FrameFin; f.Type == testrig.FrameData {
					got = append(got, f.Body...)
				}
			}
		}
	}
	return r, testrig.Expect(bytes.NewReader(got), recordedReply)
}

type pduSpy struct {
	link.Link
	pdus *[]pair
}

func (s pduSpy) WritePDU(pdu []byte) error {
	*s.pdus = append(*s.pdus, pairOf(pdu, nil))
	return s.Link.WritePDU(pdu)
}

func (s pduSpy) ReadPDU() ([]byte, error) {
	pdu, err := s.Link.ReadPDU()
	(*s.pdus)[len(*s.pdus)-1].Card = hex.EncodeToString(pdu)
	return pdu, err
}

func TestADaemonAnswersAReaderThatFollowsTheManual(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		card, f := inproc.NewDevice(t, "board"), isodep.NewField()
		served := answerOne(t, card, recordedRequest, recordedReply, time.Millisecond)
		synctest.Wait()
		defer beCard(card, f)()
		r, err := askAsAPhoneWould(f.Transmit)
		if err = errors.Join(err, served()); err == nil && *record {
			text, _ := json.MarshalIndent(r, "", "  ")
			err = os.WriteFile("testdata/exchange.json", append(text, '\n'), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	})
}

func readRecording(t *testing.T) (r recording) {
	text, err := os.ReadFile("testdata/exchange.json")
	if err := errors.Join(err, json.Unmarshal(text, &r)); err != nil {
		t.Fatal(err)
	}
	return r
}

func TestReaderSendsTheRecordedCommands(t *testing.T) {
	want, n := readRecording(t), 0
	got, err := askAsAPhoneWould(func([]byte) ([]byte, error) {
		if n++; n > len(want.APDUs) {
			return nil, errors.New("the recording has ended")
		}
		return unhex(want.APDUs[n-1].Card), nil
	})
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestCardGivesTheRecordedAnswers(t *testing.T) {
	want := readRecording(t)
	synctest.Test(t, func(t *testing.T) {
		f := isodep.NewField()
		served := testrig.Background(func() (err error) {
			_ = isodep.ServeCard(context.Background(), "card", f.Radio(), func(l link.Link) {
				for _, p := range want.PDUs {
					if got, _ := l.ReadPDU(); !bytes.Equal(got, unhex(p.Reader)) {
						err = fmt.Errorf("the card read the PDU %x, want %s", got, p.Reader)
					}
					_ = l.WritePDU(unhex(p.Card)) // The last has no answer.
				}
			})
			return err
		})
		for _, p := range want.APDUs {
			if answer, err := f.Transmit(unhex(p.Reader)); err != nil || !bytes.Equal(answer, unhex(p.Card)) {
				t.Errorf("%s was answered with %x, %v; want %s", p.Reader, answer, err, p.Card)
			}
		}
		f.Off()
		if err := served(); err != nil {
			t.Error(err)
		}
	})
}
