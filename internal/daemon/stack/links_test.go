package stack_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

// These tests join two devices by several links. No PDU is forged, changed or reordered.

var longLabel = strings.Repeat("n", 48)

// A couple is two devices.
type couple struct {
	*testing.T
	a, b *inproc.Device
}

func withCouple(t *testing.T, suite string, test func(couple)) {
	synctest.Test(t, func(t *testing.T) {
		option := func(_ *stack.Config, s *stack.Settings) {
			if suite != "noise" {
				s.Suites[0] = sec01.New()
			}
		}
		test(couple{t, inproc.NewDevice(t, longLabel, option), inproc.NewDevice(t, "b", option)})
	})
}

func eachSuite(t *testing.T, test func(couple)) {
	for _, suite := range []string{"noise", "nfc-sec-01"} {
		t.Run(suite, func(t *testing.T) { withCouple(t, suite, test) })
	}
}

func (c couple) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func airOn(adapter string, delay time.Duration) *linktest.Air {
	air := inproc.NewAir()
	air.Info.Adapter, air.Delay = adapter, delay
	return air
}

// touch starts a link, and returns the function that ends it.
func (c couple) touch(air *linktest.Air, initiator *inproc.Device) (part func()) {
	target := c.b
	if initiator == c.b {
		target = c.a
	}
	wait := inproc.Tap(air, initiator, target)
	return func() { air.Cut(); wait() }
}

// channel opens one from a to b. Each side asks for its adapter, unless that is empty.
func (c couple) channel(adapterA, adapterB string) (onA, onB *inproc.End) {
	c.Helper()
	accepted := testrig.Background(func() error {
		ch, err := c.b.Broker.Accept(c.Context(), broker.Request{Name: "x", Adapter: adapterB, Timeout: 10 * time.Second})
		if err == nil {
			onB = c.b.Serve(ch)
		}
		return err
	})
	ch, err := c.a.Broker.Connect(c.Context(), broker.Request{Name: "x", Adapter: adapterA, Timeout: 10 * time.Second})
	c.must(errors.Join(err, accepted()))
	return c.a.Serve(ch), onB
}

// carry sends n bytes each way on a channel, and requires both ends to finish.
func carry(x, y *inproc.End, n int) error {
	half := func(end *inproc.End, out, in []byte) func() error {
		sent := testrig.Background(func() error { _, err := end.Write(out); return errors.Join(err, end.CloseWrite()) })
		return testrig.Background(func() error { return errors.Join(testrig.Expect(end, in), sent(), end.AwaitFinish()) })
	}
	there, back := testrig.Pattern(1, n), testrig.Pattern(2, n)
	first, second := half(x, there, back), half(y, back, there)
	return errors.Join(first(), second())
}

// touchDuringHandshake parts a channel, and starts a slow link from b. After the offset, a fast
// link comes for a moment and carries a short write. A long one follows.
func (c couple) touchDuringHandshake(trip, offset, brief time.Duration) {
	part := c.touch(airOn("nfc0", 0), c.a)
	onA, onB := c.channel("", "")
	time.Sleep(500 * time.Millisecond)
	part()
	c.touch(airOn("nfc1", trip), c.b)
	time.Sleep(offset)
	const short = 6
	want := testrig.Pattern(1, 1006)
	_, err := onA.Write(want[:short])
	c.must(err)
	part = c.touch(airOn("nfc0", 0), c.a)
	time.Sleep(brief)
	part()
	_, err = onA.Write(want[short:])
	c.must(errors.Join(err, onA.CloseWrite()))
	c.must(errors.Join(testrig.Expect(onB, want), onB.CloseWrite(), onA.AwaitFinish()))
}

// The slow link's offer is in the air from 400 to 600 ms.
func TestLinksStaleOffer(t *testing.T) {
	eachSuite(t, func(c couple) {
		c.touchDuringHandshake(200*time.Millisecond, 450*time.Millisecond, 90*time.Millisecond)
	})
}

func TestLinksSweep(t *testing.T) {
	for _, trip := range []time.Duration{50 * time.Millisecond, 100 * time.Millisecond, 200 * time.Millisecond} {
		for offset := time.Duration(0); offset <= 4*trip; offset += trip / 5 {
			t.Run(fmt.Sprint(trip, " ", offset), func(t *testing.T) {
				withCouple(t, "noise", func(c couple) { c.touchDuringHandshake(trip, offset, 60*time.Millisecond) })
			})
		}
	}
}

// meet has both devices agree a secret, pair by digits and pair by a code.
func (c couple) meet(adapterA, adapterB string) {
	code := setupcode.New()
	var secrets [2]string
	var both sync.WaitGroup
	for i, d := range []*inproc.Device{c.a, c.b} {
		r := broker.Request{Name: "k", Adapter: []string{adapterA, adapterB}[i], Timeout: 10 * time.Second}
		both.Go(func() {
			secret, with, secretErr := d.Broker.Secret(c.Context(), r)
			_, pairErr := d.Broker.Pair(c.Context(), r, func(context.Context, node.Partner, string) (bool, error) { return true, nil })
			_, codeErr := d.Broker.PairByCode(c.Context(), r, code, func(node.Partner, error) {})
			if err := errors.Join(secretErr, pairErr, codeErr); err != nil || r.Adapter != "" && with.Adapter != r.Adapter {
				c.Errorf("side %d met on %q, with the error %v", i, with.Adapter, err)
			}
			secrets[i] = string(secret)
		})
	}
	if both.Wait(); secrets[0] != secrets[1] || c.b.Known().Standing(c.a.ID).Label != longLabel {
		c.Errorf("the secrets are %x, and b has stored %v", secrets, c.b.Paired.List())
	}
}

func TestLinksCrossedSessions(t *testing.T) {
	for _, adapters := range [][2]string{{"", ""}, {"nfc0", ""}, {"nfc1", ""}, {"", "nfc0"}, {"", "nfc1"}, {"nfc1", "nfc1"}} {
		for _, crossed := range []bool{true, false} {
			t.Run(fmt.Sprint(adapters, crossed), func(t *testing.T) {
				withCouple(t, "noise", func(c couple) {
					c.touch(airOn("nfc0", 25*time.Millisecond), c.a)
					time.Sleep(10 * time.Millisecond)
					c.touch(airOn("nfc1", 25*time.Millisecond), map[bool]*inproc.Device{true: c.b, false: c.a}[crossed])
					time.Sleep(time.Second)
					c.meet(adapters[0], adapters[1])
				})
			})
		}
	}
}

func TestLinksAdapterRestriction(t *testing.T) {
	for _, adapters := range [][2]string{{"nfc0", "nfc0"}, {"nfc0", ""}, {"", "nfc0"}} {
		t.Run(fmt.Sprint(adapters), func(t *testing.T) {
			eachSuite(t, func(c couple) {
				part := c.touch(airOn("nfc0", 0), c.a)
				onA, onB := c.channel(adapters[0], adapters[1])
				part()
				c.touch(airOn("nfc1", 0), c.a)
				carried := testrig.Background(func() error { return carry(onA, onB, 100) })
				x, y := c.channel("", "") // The other adapter serves other channels meanwhile.
				c.must(carry(x, y, 1000))
				if time.Sleep(10 * time.Second); len(onA.Received())+len(onB.Received()) > 0 {
					c.Error("a channel for nfc0 was carried on nfc1")
				}
				c.touch(airOn("nfc0", 0), c.b)
				c.must(carried())
			})
		})
	}
}

func TestLinksAdapterThatNeverReturnsIsNamed(t *testing.T) {
	withCouple(t, "noise", func(c couple) {
		part := c.touch(airOn("nfc0", 0), c.a)
		onA, _ := c.channel("nfc0", "")
		part()
		c.touch(airOn("nfc1", 0), c.a)
		_, err := io.ReadAll(onA)
		synctest.Wait()
		if status, _ := c.a.Broker.Status(); err == nil || !strings.Contains(status.Ended[0].Reason, "no tap came on nfc0") {
			c.Errorf("the reader got %v, and the status has %+v", err, status.Ended)
		}
	})
}

// The label and the service's name are each longer than the smaller frames.
func TestLinksSmallFrames(t *testing.T) {
	for _, frame := range []int{249, 61, 13} {
		for _, polled := range []bool{true, false} {
			t.Run(fmt.Sprint(frame, polled), func(t *testing.T) {
				eachSuite(t, func(c couple) {
					air := airOn("nfc0", 0)
					air.Info.FramePDU, air.Info.FrameSize, air.Info.MaxPDU, air.Info.Polled = frame, frame, 1004, polled
					c.touch(air, c.a)
					x, y := c.channel("", "")
					c.must(carry(x, y, 2000))
				})
			})
		}
	}
}

func TestLinksStreamMovesToTheLinkThatIsLeft(t *testing.T) {
	eachSuite(t, func(c couple) {
		part := c.touch(airOn("nfc0", 0), c.a)
		x, y := c.channel("", "")
		c.touch(airOn("nfc1", 0), c.b)
		time.Sleep(time.Second)
		part()
		start := time.Now()
		if c.must(carry(x, y, 100)); time.Since(start) > time.Second {
			c.Errorf("it took %v", time.Since(start))
		}
	})
}

// The channel on nfc1 stays open for longer than the other can wait.
func TestLinksBusySessionsTakeTurns(t *testing.T) {
	eachSuite(t, func(c couple) {
		part := c.touch(airOn("nfc0", 0), c.a)
		x, y := c.channel("", "")
		c.touch(airOn("nfc1", 0), c.b)
		pinnedA, pinnedB := c.channel("nfc1", "")
		part()
		time.Sleep(2 * c.a.Settings.Resume)
		other := testrig.Background(func() error { return carry(pinnedA, pinnedB, 30_000) })
		c.must(errors.Join(carry(x, y, 30_000), other()))
	})
}

// Each side offers the session first in the handshake that it has begun itself.
func TestLinksThatComeAtTheSameMomentResumeAStream(t *testing.T) {
	eachSuite(t, func(c couple) {
		part := c.touch(airOn("nfc0", 0), c.a)
		x, y := c.channel("", "")
		part()
		c.touch(airOn("nfc0", 50*time.Millisecond), c.a)
		c.touch(airOn("nfc1", 50*time.Millisecond), c.b)
		c.must(carry(x, y, 1000))
	})
}

func TestLinksBetweenOneDaemonsOwnAdapters(t *testing.T) {
	eachSuite(t, func(c couple) {
		c.b = c.a
		part := c.touch(airOn("nfc0", 0), c.a)
		x, y := c.channel("", "")
		part()
		c.touch(airOn("nfc0", 0), c.a)
		c.must(carry(x, y, 1000))
		if _, _, err := c.a.Broker.Secret(c.Context(), broker.Request{Name: "k", Timeout: time.Second}); err == nil {
			c.Error("a lone request met itself")
		}
	})
}

func TestLinksComeAndGoAtRandom(t *testing.T) {
	for seed := range testrig.Rounds(uint64(*linkSeeds), 6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			withCouple(t, []string{"noise", "noise", "nfc-sec-01"}[seed%3], func(c couple) {
				wobbling, stop := context.WithCancel(c.Context())
				var hands sync.WaitGroup
				defer hands.Wait()
				defer stop()
				for i, adapter := range []string{"nfc0", "nfc1"} {
					hands.Go(func() { c.wobble(wobbling, adapter, rand.New(rand.NewPCG(seed, uint64(i)))) })
				}
				x, y := c.channel("", "")
				if err := carry(x, y, 20_000); err != nil {
					time.Sleep(time.Second)
					a, _ := c.a.Broker.Status()
					b, _ := c.b.Broker.Status()
					c.Errorf("%v; the channel ended on a as %+v, and on b as %+v", err, a.Ended, b.Ended)
				}
			})
		})
	}
}

var linkSeeds = flag.Int("link-seeds", 30, "how many random histories of two links to try")

// wobble makes links of random speeds, sizes, roles and lengths on one adapter.
func (c couple) wobble(ctx context.Context, adapter string, r *rand.Rand) {
	upTo := func(ms int) time.Duration { return time.Duration(r.IntN(ms)) * time.Millisecond }
	for ; ctx.Err() == nil; time.Sleep(upTo(400)) {
		air := airOn(adapter, upTo(3)*upTo(60)/time.Millisecond)
		air.Info.FramePDU, air.Info.Polled = []int{128, 249, 1002}[r.IntN(3)], r.IntN(4) == 0
		air.Info.MaxPDU = air.Info.FramePDU
		part := c.touch(air, []*inproc.Device{c.a, c.b}[r.IntN(2)])
		time.Sleep(upTo([]int{150, 2000}[r.IntN(2)]))
		part()
	}
}

// The target has a session and has opened a stream in it, and the initiator never hears of either.
func TestLinksRequestLeavesASessionThatOnlyItsOwnSideHas(t *testing.T) {
	withCouple(t, "nfc-sec-01", func(c couple) {
		air := airOn("nfc0", 0)
		air.Filter = func(pdu []byte, fromInitiator bool) [][]byte {
			if pdu[0] == nfcsec.SEP(nfcsec.SCH, nfcsec.TypeEnc) && !fromInitiator {
				return nil
			}
			return [][]byte{pdu}
		}
		c.touch(airOn("nfc1", 100*time.Millisecond), c.a)
		time.AfterFunc(50*time.Millisecond, c.touch(air, c.b))
		x, y := c.channel("", "")
		c.must(carry(x, y, 100))
	})
}
