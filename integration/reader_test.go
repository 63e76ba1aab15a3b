package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/pcsctest"
	"github.com/nfcsecd/nfcsecd/socket"
)

// atDesk starts a, on a real pcscd's reader, and b, on an emulated PN532 in the given role.
func atDesk(t *testing.T, role string, args ...string) (*world, *pcsctest.Desk) {
	w := newWorld(t)
	testrig.Needs(w, "pcscd")
	desk, err := pcsctest.NewDesk(w.dir, emu.PN532Options{})
	w.must(err)
	w.Cleanup(func() { w.must(desk.Close()) })
	w.env = []string{desk.Env()}
	w.a = w.start("a", append(args, "--transport", "pcsc")...)
	w.b = w.start("b", append(args, "--transport", "pn532:"+desk.Port+",role="+role)...)
	return w, desk
}

func firstAdapterIs(state, errorPart string) func(report.Status) bool {
	return func(s report.Status) bool {
		return len(s.Adapters) > 0 && s.Adapters[0].State == state && strings.Contains(s.Adapters[0].Error, errorPart)
	}
}

func TestReaderAndBoard(t *testing.T) {
	for _, c := range [][2]string{{"auto", "noise"}, {"target", "nfc-sec-01"}, {"card", "noise"}} {
		t.Run(c[0]+" "+c[1], func(t *testing.T) {
			w, desk := atDesk(t, c[0], "--suite", c[1])
			w.exchange(w.a, w.b, "there", 5000)
			w.exchange(w.b, w.a, "back", 5000)
			_, _, err := w.secret("key")
			w.must(err)
			for d, want := range map[*testrig.Device]string{w.a: "pcsc0 linked, role initiator, framing iso-dep", w.b: "framing iso-dep"} {
				if got := w.run(d, "nfcsec", "status").succeeds(); !strings.Contains(got, want) {
					t.Errorf("the status is:\n%s", got)
				}
			}
			for _, e := range desk.Spy.Exchanges() {
				if len(e.Command) > 253 || len(e.Answer) > 253 {
					t.Errorf("%x was answered with %x", e.Command, e.Answer)
				}
			}
		})
	}
}

func TestReaderAndBoardPair(t *testing.T) {
	w, _ := atDesk(t, "auto", "--require-paired")
	w.writeFile("code", w.run(w.a, "nfcsec", "setup-code").succeeds(), 0o600)
	board := w.run(w.b, "nfcsec", "pair", "--code-file", "code")
	w.run(w.a, "nfcsec", "pair", "--code-file", "code").succeeds()
	board.succeeds()
	testKeyExchange(w)
}

// Each round starts with the devices apart, and lifts the board once: before a command, or
// between a command and its answer.
func TestLiftAtEveryAPDU(t *testing.T) {
	for _, answered := range []bool{false, true} {
		t.Run(fmt.Sprint("answered ", answered), func(t *testing.T) {
			t.Parallel()
			w, desk := atDesk(t, "card")
			for lift := 0; ; lift++ {
				var lifted atomic.Bool
				desk.Air.Part(true)
				w.await(w.a, testrig.Unlinked)
				w.await(w.b, testrig.Unlinked)
				desk.Spy.SetHook(func(n int, isAnswer bool) bool {
					if n != lift || isAnswer != answered {
						return false
					}
					desk.Air.Part(true)
					desk.Air.Part(false)
					lifted.Store(true)
					return true
				})
				w.requestAndReply(fmt.Sprint("job", lift), func() { desk.Air.Part(false) })
				if !lifted.Load() {
					if t.Logf("the job has %d APDUs", lift); lift < 8 {
						t.Error("that is too few to have pieces both ways")
					}
					return
				}
			}
		})
	}
}

// requestAndReply has a ask b, with both waiting before touch is called.
func (w *world) requestAndReply(name string, touch func()) {
	request, reply := testrig.Pattern(1, 600), testrig.Pattern(2, 600)
	l, err := w.b.Client().Listen(w.ctx, name)
	w.must(err)
	defer l.Close()
	asked := testrig.Background(func() error {
		conn, err := w.a.Client().ConnectWith(w.ctx, name, socket.Early{Data: request, Last: true})
		if err != nil {
			l.Close() // No channel will come.
			return err
		}
		return errors.Join(testrig.Expect(conn, reply), conn.Close())
	})
	touch()
	conn, err := l.AcceptConn()
	if err == nil {
		err = testrig.Expect(conn, request)
		_, writeErr := conn.Write(reply)
		err = errors.Join(err, writeErr, conn.Close())
	}
	w.must(errors.Join(err, asked()))
}

// across moves bytes on one channel before and after an upset.
func (w *world) across(name string, upset func()) {
	client, server := w.open(w.a, w.b, name)
	data := testrig.Pattern(3, 20_000)
	written := testrig.Background(func() error { _, err := client.Write(data); return errors.Join(err, client.CloseWrite()) })
	w.must(testrig.Expect(io.LimitReader(server, 1000), data[:1000]))
	upset()
	w.must(errors.Join(testrig.Expect(server, data[1000:]), written()))
}

func TestReaderOutlastsKills(t *testing.T) {
	w, desk := atDesk(t, "auto")
	w.across("pcscd", func() {
		desk.Kill()
		w.await(w.a, firstAdapterIs("absent", "pcscd is not running"))
		w.must(desk.Start())
	})
	for _, d := range []*testrig.Device{w.a, w.b} {
		client, server := w.open(w.a, w.b, "broken-by-"+d.Name)
		d.Kill()
		w.must(d.Start(w.ctx))
		for _, end := range []*socket.Conn{client, server} {
			if _, err := io.ReadAll(end); err == nil {
				t.Errorf("a channel ended cleanly, though %s was killed", d.Name)
			}
		}
		w.exchange(w.b, w.a, "after-"+d.Name, 1000)
	}
}

// A quirkyReader hides the board's first answer in the way that a real reader reports silence.
type quirkyReader struct {
	pcsctest.Antenna
	atr, silence []byte
	missed       bool
}

func (r *quirkyReader) Poll(ctx context.Context) []byte {
	if r.Antenna.Poll(ctx) == nil {
		return nil
	}
	return r.atr
}

func (r *quirkyReader) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if !r.missed {
		r.missed = true
		return r.silence, nil
	}
	return r.Antenna.Transmit(ctx, apdu)
}

// atEmptyReader is atDesk with no antenna on the reader yet, and b as a card in place 1.
func atEmptyReader(t *testing.T) (*world, *pcsctest.Server, *emu.Air) {
	w := newWorld(t)
	server := w.newPCSC(pcsctest.Contactless)
	w.must(server.Start())
	air := new(emu.Air)
	port := filepath.Join(w.dir, "tty")
	board, err := air.PlugPN532(1, port, emu.PN532Options{})
	w.must(err)
	w.Cleanup(board.Unplug)
	w.a, w.b = w.start("a", "--transport", "pcsc"), w.start("b", "--transport", "pn532:"+port+",role=card")
	return w, server, air
}

func TestABoardThatMissedSELECTIsAskedAgain(t *testing.T) {
	w, server, air := atEmptyReader(t)
	wholeATS := []byte{0x3b, 0x85, 0x80, 0x01, 0x05, 0x75, 0x33, 0x92, 0x03, 0xd6}
	for _, reader := range []*quirkyReader{{atr: bareCard.ATR, silence: []byte{0x6f, 0x01}}, {atr: wholeATS, silence: []byte{0x63, 0x00}}} {
		reader.Antenna = air.CardReader(0)
		detach := server.Attach(0, reader)
		w.await(w.a, testrig.Linked)
		w.must(detach())
		w.await(w.a, testrig.Unlinked)
		w.awaitEmpty(server, 0)
	}
	if log := w.a.Log(); strings.Contains(log, "another kind of card") {
		t.Errorf("the board was written off:\n%s", log)
	}
}

var (
	bankCard    = pcsctest.Card{ATR: []byte{0x3b, 0x82, 0x80, 0x01, 0x31, 0xc0, 0xf2}, Status: []byte{0x6a, 0x82}}
	contactCard = pcsctest.Card{ATR: []byte{0x3b, 0x80, 0x01, 0x81}, Status: []byte{0x6a, 0x82}}
	memoryTag   = pcsctest.Card{ATR: []byte("\x3b\x8f\x80\x01\x80\x4f\x0c\xa0\x00\x00\x03\x06\x03\x00\x01\x00\x00\x00\x00\x6a"), Status: []byte{0x6a, 0x81}}
	bareCard    = pcsctest.Card{ATR: []byte{0x3b, 0x80, 0x80, 0x01, 0x01}, Status: []byte{0x6a, 0x82}}
)

// A sleepyPhone refuses SELECT until it has been asked often enough.
type sleepyPhone struct {
	*emu.CardReader
	refusals int
}

func (p *sleepyPhone) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if p.refusals > 0 {
		p.refusals--
		return []byte{0x6a, 0x82}, nil
	}
	return p.CardReader.Transmit(ctx, apdu)
}

func TestACardWithARandomUIDIsAskedUntilItAgrees(t *testing.T) {
	w, server, air := atEmptyReader(t)
	detach := server.Attach(0, &sleepyPhone{air.CardReader(0), 3})
	w.await(w.a, testrig.Linked)
	w.must(detach())
	if log := w.a.Log(); strings.Contains(log, "another kind of card") {
		t.Errorf("a short wait was logged:\n%s", log)
	}
}

func TestOtherCardsGetOneSelect(t *testing.T) {
	w, desk := atDesk(t, "auto")
	w.across("beside", func() {
		for _, card := range []pcsctest.Card{bankCard, bankCard, bareCard} {
			spy := &pcsctest.Spy{Antenna: card}
			detach := desk.Attach(1, spy)
			w.must(spy.AwaitPolls(w.ctx, 8))
			if got := spy.Exchanges(); len(got) != 1 || !bytes.HasPrefix(got[0].Command, []byte{0x00, 0xa4, 0x04, 0x00}) {
				t.Errorf("the card got %x", got)
			}
			other := w.dialPCSC(desk.Server)
			held, err := other.Connect(pcsctest.Contactless + " 00 01")
			w.must(err) // The daemon has let go.
			held.Leave()
			w.must(detach())
			w.awaitEmpty(desk.Server, 1)
		}
	})
	if got := w.await(w.a, testrig.Linked).Adapters; len(got) != 2 || got[1].Name != "pcsc0_1" || !strings.Contains(got[1].Error, "another kind of card") {
		t.Errorf("the adapters are %+v", got)
	}
}
