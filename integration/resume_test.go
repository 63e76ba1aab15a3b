package integration

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// testWobble cuts the link each time that a transfer both ways has moved on.
func testWobble(w *world, cuts, step int) {
	client, server := w.open(w.a, w.b, "wobbly")
	there, back := testrig.Pattern(1, (cuts+1)*step), testrig.Pattern(2, (cuts+1)*step)
	move := func(from io.Writer, to io.Reader, data []byte) func() error {
		return testrig.Background(func() error {
			_, err := from.Write(data)
			return errors.Join(err, testrig.Expect(io.LimitReader(to, int64(len(data))), data))
		})
	}
	for i := range cuts {
		from := len(w.a.Log())
		first, second := move(client, server, there[i*step:][:step]), move(server, client, back[i*step:][:step])
		w.cut()
		w.must(errors.Join(first(), second(), w.a.AwaitLogFrom(w.ctx, from, "resumed=true")))
	}
	rest := testrig.Background(func() error { return testrig.Exchange(server, back[cuts*step:], there[cuts*step:]) })
	w.must(errors.Join(testrig.Exchange(client, there[cuts*step:], back[cuts*step:]), rest()))
}

func TestWobble(t *testing.T) { testWobble(overSim(t), 20, 3000) }

// testFrozenDaemon stops each daemon in turn during a transfer, until its peer has given
// the link up.
func testFrozenDaemon(w *world) {
	for _, pair := range [][2]*testrig.Device{{w.a, w.b}, {w.b, w.a}} {
		frozen, other := pair[0], pair[1]
		client, server := w.open(w.a, w.b, "thawed")
		from := len(other.Log())
		w.must(frozen.Process().Signal(syscall.SIGSTOP))
		moved := testrig.Background(func() error { return testrig.Both(client, server, 1, 10_000) })
		gaveUp := other.AwaitLogFrom(w.ctx, from, "the peer stopped answering")
		w.must(errors.Join(frozen.Process().Signal(syscall.SIGCONT), gaveUp))
		w.must(errors.Join(moved(), other.AwaitLogFrom(w.ctx, from, "resumed=true")))
	}
}

func TestFrozenDaemon(t *testing.T) {
	testrig.Slow(t)
	testFrozenDaemon(overSim(t))
}

func TestThousandCuts(t *testing.T) {
	w := overSim(t)
	w.exchange(w.a, w.b, "first", 1)
	r, left := rand.New(rand.NewPCG(5, 5)), 0
	var cuts, inHandshake atomic.Int32
	w.field.SetFilter(func(pdu []byte, _ bool) ([][]byte, bool) {
		if left--; left > 0 {
			return [][]byte{pdu}, true
		}
		if cuts.Add(1); pdu[0] != nfcsec.SEP(nfcsec.SCH, nfcsec.TypeEnc) {
			inHandshake.Add(1)
		}
		left = 1 + r.IntN(20)
		return [][]byte{pdu}[:r.IntN(2)], false // The last PDU may or may not arrive.
	})
	// Short streams put many cuts into opening, half-closing and closing.
	streams := 0
	wanted := testrig.Rounds(1000, 200)
	for ; int(cuts.Load()) < wanted; streams++ {
		ends := []*testrig.Device{w.a, w.b}
		w.exchange(ends[streams%2], ends[1-streams%2], fmt.Sprint("s", streams), []int{0, 1, 3000, 20_000}[streams/2%4])
	}
	if int(inHandshake.Load()) < wanted/20 || streams < wanted/20 {
		t.Errorf("only %d cuts hit a handshake, among %d streams", inHandshake.Load(), streams)
	}
}

func isWaiting(s report.Status) bool {
	return len(s.Channels) > 0 && s.Channels[0].State == report.Waiting
}

func TestWaitIsShownAndStrangersLearnNothing(t *testing.T) {
	w := overSim(t)
	stranger := w.simTarget("c")
	listen := w.run(w.b, "nfcsec", "listen", "chat").endInput()
	w.await(w.b, testrig.Offers("chat"))
	connect := w.run(w.a, "nfcsec", "connect", "chat").say("before\n")
	listen.prints("before")
	connect.tells("connected to")

	w.field.MoveTo(w.path("c.air"))
	connect.say("during\n").tells("waiting for the next tap")
	w.exchange(w.a, stranger, "chat", 100)
	if got := w.run(w.a, "nfcsec", "status").succeeds(); strings.Count(got, "waiting for the next tap") != 2 {
		t.Errorf("the status is:\n%s", got)
	}
	if s := w.await(stranger, func(s report.Status) bool { return len(s.Ended) > 0 }); len(s.Ended)+len(s.Channels) != 1 {
		t.Errorf("the stranger has %+v", s)
	}
	w.field.MoveTo(w.path("b.air"))
	connect.tells("touch again")
	connect.endInput().succeeds()
	if got := listen.succeeds(); got != "during\n" {
		t.Errorf("the rest was %q", got)
	}
}

func TestWaitEnds(t *testing.T) {
	for name, end := range map[string]func(*world){
		"time runs out": func(w *world) { w.field.MoveTo("") },
		"peer restarts": func(w *world) { w.b.Kill(); w.await(w.a, isWaiting); w.must(w.b.Start(w.ctx)) },
		"peer stops":    func(w *world) { w.must(w.b.Stop()) },
	} {
		t.Run(name, func(t *testing.T) {
			w := overSim(t, "--resume", map[bool]string{true: "50ms", false: "1h"}[name == "time runs out"])
			client, _ := w.open(w.a, w.b, "doomed")
			end(w)
			w.is(testrig.Expect(client, nil), syscall.ECONNRESET)
		})
	}
}
