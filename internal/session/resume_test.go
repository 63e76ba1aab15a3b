package session

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const resumeTime = time.Minute

// patient gives each device a resume time.
func patient(devices ...*device) {
	for _, d := range devices {
		d.manager.SetResume(resumeTime)
	}
}

func eachSuite(t *testing.T, test func(t *testing.T, newDevice func(testing.TB) *device)) {
	for name, maker := range map[string]func(testing.TB) *device{"noise": newDevice, "nfc-sec-01": newLockStepDevice} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, maker) }) })
	}
}

// part opens a stream, writes to it, and loses the link before that arrives.
func part(t *testing.T, a, b *device) (x, y *Stream) {
	patient(a, b)
	air := newAir(249, 10_000)
	parted := tap(t, air, a, b)
	x, y = open(t, <-a.sessions, b)
	_, err := x.Write([]byte("in flight"))
	must(t, err)
	x.CloseWrite()
	air.Cut()
	parted()
	return x, y
}

func expectRest(t *testing.T, y *Stream) {
	t.Helper()
	if got, err := io.ReadAll(y); string(got) != "in flight" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestStreamsOutlastCutsSwapsAndOtherFrameSizes(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
				a, b, r := newDevice(t), newDevice(t), rand.New(rand.NewPCG(seed, 9))
				patient(a, b)
				done, stopped := make(chan struct{}), make(chan struct{})
				go func() {
					defer close(stopped)
					for first, second := a, b; ; first, second = second, first {
						air := newAir([]int{128, 249, 2175}[r.IntN(3)], 10_000)
						parted := tap(t, air, first, second)
						select {
						case <-time.After(500*time.Millisecond + time.Duration(r.IntN(3000))*time.Millisecond):
						case <-done:
							return
						}
						air.Cut()
						parted()
					}
				}()
				traffic(t, rand.New(rand.NewPCG(seed, 0)), a, b)
				close(done)
				<-stopped
			})
		})
	}
}

func TestWaitRunsOut(t *testing.T) {
	eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
		_, y := part(t, newDevice(t), newDevice(t))
		since := time.Now()
		if _, err := io.ReadAll(y); !errors.Is(err, link.ErrLost) || time.Since(since) != resumeTime {
			t.Errorf("got %v after %v", err, time.Since(since))
		}
	})
}

func TestRestartedPeerEndsTheWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, restarted := newDevice(t), newDevice(t), newDevice(t)
		_, y := part(t, a, b)
		restarted.suite = a.suite
		tap(t, newAir(249, 10_000), restarted, b)
		if _, err := io.ReadAll(y); !errors.Is(err, errForgotten) {
			t.Errorf("got %v", err)
		}
	})
}

// The relay ends a handshake with each side. It is also any stranger who taps.
func TestRelayGetsNoResume(t *testing.T) {
	eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
		a, b, relay := newDevice(t), newDevice(t), newDevice(t)
		x, y := part(t, a, b)
		left, right := newAir(249, 10_000), newAir(249, 10_000)
		waits := []func(){tap(t, left, a, relay), tap(t, right, relay, b)}
		<-relay.sessions
		<-relay.sessions
		time.Sleep(10 * time.Second)
		if !x.Carrier().Peer().Waiting || !y.Carrier().Peer().Waiting || len(relay.incoming) > 0 {
			t.Error("the relay got something of the session")
		}
		left.Cut()
		right.Cut()
		waits[0]()
		waits[1]()
		tap(t, newAir(249, 10_000), b, a)
		expectRest(t, y)
	})
}

func TestProofWorksInItsOwnSCHOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newLockStepDevice(t), newLockStepDevice(t)
		_, y := part(t, a, b)
		sch := func(binding byte, sender bool) secure.SCH {
			return secure.SCH{Info: nfcsec.Info{PID: a.suite.PID(), Binding: bytes.Repeat([]byte{binding}, bindingLen)}, Sender: sender}
		}
		proof := a.startConn(sch(1, true)).greeting
		resumes := func(sch secure.SCH, g func(*conn) greeting) bool {
			c := b.startConn(sch)
			must(t, c.Receive(time.Now(), g(c).encode(sch.Binding)))
			return c.session == y.Carrier()
		}
		recorded, reflected := func(*conn) greeting { return proof }, func(c *conn) greeting { return c.greeting }
		if resumes(sch(2, false), recorded) || resumes(sch(1, true), recorded) || resumes(sch(1, false), reflected) {
			t.Error("a replayed or reflected proof was taken")
		}
		if !resumes(sch(1, false), recorded) {
			t.Error("the true proof was refused")
		}
		if idle := newLockStepDevice(t).startConn(sch(1, true)); len(idle.greeting.offers) != len(proof.offers) {
			t.Error("a stranger can tell that a session waits")
		}
	})
}

// Whatever the peer does with a stale count, these two rules keep it from being made or used.
func TestOfferIsMadeOnlyWhileItsCountIsSure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newLockStepDevice(t), newLockStepDevice(t)
		beganBefore := b.manager.Open()
		part(t, a, b)
		offerIn := func(o secure.Opening, binding byte) (*conn, state) {
			c := startWithout(o, secure.SCH{Info: nfcsec.Info{PID: a.suite.PID(), Binding: bytes.Repeat([]byte{binding}, bindingLen)}})
			return c, c.candidates[0].position.state
		}
		if _, got := offerIn(beganBefore, 1); got != onAnotherLink {
			t.Errorf("a handshake that began while the session had a link was told %d", got)
		}
		holder, first := offerIn(b.manager.Open(), 2)
		_, second := offerIn(b.manager.Open(), 3)
		holder.Close(link.ErrLost)
		if _, third := offerIn(b.manager.Open(), 4); first != resumable || second != unavailable || third != resumable {
			t.Errorf("two handshakes at once, and then one more, were told %d, %d and %d", first, second, third)
		}
	})
}

func TestSessionMovesOffALinkThatOnlyOneSideLost(t *testing.T) {
	eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
		a, b := newDevice(t), newDevice(t)
		x, y := part(t, a, b)
		// b believes that the session is still on a link.
		s := y.Carrier().(*Session)
		s.mu.Lock()
		s.life.step(resume, s.life.epoch)
		s.mu.Unlock()
		tap(t, newAir(249, 10_000), a, b)
		expectRest(t, y)
		must(t, x.Flush(t.Context()))
	})
}

func TestTwoLinksToOnePeerKeepTheirSessions(t *testing.T) {
	eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
		a, b := newDevice(t), newDevice(t)
		patient(a, b)
		tap(t, newAir(249, 10_000), a, b)
		first := <-a.sessions
		<-b.sessions
		tap(t, newAir(249, 10_000), a, b)
		open(t, <-a.sessions, b)
		open(t, first, b)
	})
}

func TestCrowdCannotDisplaceAWaitingSession(t *testing.T) {
	eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
		a, b := newDevice(t), newDevice(t)
		_, y := part(t, a, b)
		for range maxWaiting + 2 {
			part(t, newDevice(t), b)
		}
		if n := len(b.manager.sessions); n != maxWaiting {
			t.Errorf("%d sessions wait", n)
		}
		tap(t, newAir(249, 10_000), a, b)
		expectRest(t, y)
	})
}

func TestStrangersCannotFillThePairedPeersRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newDevice(t), newDevice(t)
		for range maxWaiting + 2 {
			part(t, newDevice(t), b)
		}
		b.pairedID = a.id
		_, y := part(t, a, b)
		tap(t, newAir(249, 10_000), a, b)
		expectRest(t, y)
	})
}

func TestBrokenStreamIsNotSentAgain(t *testing.T) {
	eachSuite(t, func(t *testing.T, newDevice func(testing.TB) *device) {
		a, b, air := newDevice(t), newDevice(t), newAir(249, 10_000)
		patient(a, b)
		var losing atomic.Bool
		air.Filter = func(pdu []byte, _ bool) [][]byte { return [][]byte{pdu}[:bit(!losing.Load())] }
		parted := tap(t, air, a, b)
		x, y := open(t, <-a.sessions, b)
		losing.Store(true)
		_, err := x.Write([]byte("private"))
		x.CloseWrite()
		unseen, openErr := x.Carrier().Open(Request{Name: "private"})
		must(t, errors.Join(err, openErr))
		parted()
		x.Reset(Aborted)
		unseen.Reset(Aborted)
		tap(t, newAir(249, 10_000), a, b)
		if got, err := io.ReadAll(y); len(got) > 0 || err == nil {
			t.Errorf("the peer read %q, %v", got, err)
		}
		if name := (<-b.incoming).Name(); name != withdrawnName {
			t.Errorf("the peer learnt the name %q", name)
		}
	})
}
