package stack_test

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

type event int

const (
	loseFromA event = iota // what a sends is lost, until the devices part a little later
	loseFromB
	part
	killProgramA
	killProgramB
	restartA
	restartB
	unpairOnA
	unpairOnB
	strangerTapsA
	strangerTapsB
	secondFromA // a second link comes, with a as its initiator; or it goes, if it is there
	secondFromB
	briefTouchFromA // the first link is lost, and comes back for a moment of the second's handshake
	briefTouchFromB
	handOver // the first link is lost for as long as there is a second
	eventCount
)

var eventNames = [eventCount]string{
	"a's frames lost", "b's frames lost", "parted", "a's program killed", "b's program killed", "a restarted", "b restarted",
	"a unpairs b", "b unpairs a", "a stranger taps a", "a stranger taps b",
	"a second link from a", "a second link from b", "a brief touch beside a link from a", "a brief touch beside a link from b", "only a second link",
}

const (
	oneWayTime   = 60 * time.Millisecond // how long a link works in one direction only
	strangerTime = 60 * time.Millisecond // how long a stranger stays
	requestTime  = 2 * time.Second       // after which a request gives up, if there is only the fast link
)

var owner = testrig.NewOwner(1)

// A world is one run of a script. Devices a and b touch again whenever they have parted.
type world struct {
	t        *testing.T
	trial    trial
	a, b     *side
	stranger *side // made when it first taps
	due      chan event
	programs sync.WaitGroup

	first, second cutter
	patience      time.Duration    // after which a request gives up
	next          func()           // what happens to the first link at nextAt
	nextAt        <-chan time.Time // nil if nothing is planned
	visits        []*side          // those whom the stranger is still to tap

	mu       sync.Mutex // also guards the sides
	schedule []step     // still to come
	harmless bool       // no event may make the script fail
	packets  int
	keyUses  map[string]bool
	pairKeys map[hybrid.Key]bool // all that a device has been seen to have
	faults   []string
}

// A cutter ends a link and waits for both sides to notice. It is nil while there is no link.
type cutter func()

func (c *cutter) cut() {
	if *c != nil {
		(*c)()
		*c = nil
	}
}

// A side is a device and its one program.
type side struct {
	*inproc.Device
	world *world
	name  string
	other *side // nil for the stranger

	program     context.Context // ends when it is killed
	kill        context.CancelFunc
	unpaired    bool
	lie         lie
	certificate *cert.Certificate // if the script is in a fleet
	outcome
}

func newWorld(t *testing.T, tr trial, schedule []step) *world {
	w := &world{t: t, trial: tr, schedule: schedule, due: make(chan event, 2), keyUses: map[string]bool{}, pairKeys: map[hybrid.Key]bool{firstKey: true}}
	w.harmless = !slices.ContainsFunc(schedule, func(s step) bool { return s.event >= killProgramA && s.event <= unpairOnB })
	if w.patience = requestTime; slices.ContainsFunc(schedule, func(s step) bool { return s.event >= secondFromA }) {
		w.patience = slowRequestTime
	}
	w.a, w.b = w.newSide("a"), w.newSide("b")
	w.a.other, w.b.other, w.a.lie, w.b.lie = w.b, w.a, tr.lieOfA, tr.lieOfB
	for _, s := range []*side{w.a, w.b} {
		switch {
		case tr.script.inFleet:
			s.certificate = owner.Sign(s.ID, "friend", "private", 0)
			s.Join(s.certificate)
		case !tr.script.startsUnpaired:
			if err := s.Paired.Add(s.other.ID, trust.Terms{Label: "friend", Allow: "private"}); err != nil {
				t.Fatal(err)
			}
		}
	}
	w.givePairKeys()
	return w
}

func (w *world) lock() (unlock func()) {
	w.mu.Lock()
	return w.mu.Unlock
}

func (w *world) newSide(name string) *side {
	s := &side{world: w, name: name}
	s.program, s.kill = context.WithCancel(w.t.Context())
	s.Device = inproc.NewDevice(w.t, name, func(_ *stack.Config, settings *stack.Settings) {
		if w.trial.suite != "noise" {
			settings.Suites[0] = sec01.New()
		}
		settings.Suites[0], settings.Resume = spySuite{settings.Suites[0], s}, w.patience+time.Second
	})
	return s
}

// An earlierSession is one that waits when a script starts.
type earlierSession uint8

const (
	noEarlierSession earlierSession = iota
	emptyOnBoth
	busyOnB // it has a stream whose OPEN was lost
)

// tapEarlier leaves the session that the script asks for. No event happens in this tap.
func (w *world) tapEarlier() {
	air := inproc.NewAir()
	var deaf atomic.Bool
	air.Filter = func(pdu []byte, _ bool) [][]byte {
		if deaf.Load() {
			return nil
		}
		return [][]byte{pdu}
	}
	wait := inproc.Tap(air, w.a.Device, w.b.Device)
	time.Sleep(time.Second / 2)
	if w.trial.script.earlier == busyOnB {
		deaf.Store(true)
		go func() { _, _ = w.b.Broker.Connect(w.t.Context(), broker.Request{Name: "other", Peer: "friend"}) }() // It is refused.
		time.Sleep(oneWayTime)
	}
	air.Cut()
	wait()
}

func (w *world) run() (faults []string, boundaries int) {
	if w.trial.script.earlier != noEarlierSession {
		w.tapEarlier()
	}
	for s, program := range map[*side]func(*side) error{w.a: w.trial.script.a, w.b: w.trial.script.b} {
		w.programs.Go(func() { s.err = program(s) })
	}
	done := make(chan struct{})
	go func() { w.programs.Wait(); close(done) }()
	synctest.Wait()
	w.touch(w.a, w.b)
	for hang := time.After(time.Minute); done != nil; {
		select {
		case e := <-w.due:
			synctest.Wait()
			w.apply(e)
		case <-w.nextAt:
			w.nextAt = nil
			w.next()
		case <-done:
			done = nil
		case <-hang:
			w.mu.Lock()
			w.faults = append(w.faults, "a program hangs")
			w.mu.Unlock()
			w.a.kill()
			w.b.kill()
		}
	}
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	return append(w.faults, w.trial.script.check(w)...), w.packets
}

func (w *world) after(d time.Duration, next func()) { w.next, w.nextAt = next, time.After(d) }

// touch starts the first link.
func (w *world) touch(initiator, target *side) {
	air := inproc.NewAir()
	if w.trial.lies() { // A lie may be longer than the truth.
		air.Info.MaxPDU *= 2
	}
	w.first, w.nextAt = w.link(air, initiator, target), nil
}

// link starts a link. Its filter counts the packets, and makes events due.
func (w *world) link(air *linktest.Air, initiator, target *side) cutter {
	lost := map[bool]bool{} // by whether the initiator sent it
	air.Filter = func(pdu []byte, fromInitiator bool) [][]byte {
		w.mu.Lock()
		defer w.mu.Unlock()
		const emptyLockStepENC = 19
		if w.trial.suite == "noise" || len(pdu) != emptyLockStepENC || pdu[0] != nfcsec.SEP(nfcsec.SCH, nfcsec.TypeEnc) {
			for ; len(w.schedule) > 0 && w.schedule[0].boundary == w.packets; w.schedule = w.schedule[1:] {
				e := w.schedule[0].event
				if (e == loseFromA || e == loseFromB) && air.Info.Adapter == inproc.Adapter {
					lost[e == loseFromA] = true
				}
				w.due <- e
			}
			w.packets++
		}
		if lost[fromInitiator] {
			return nil
		}
		return [][]byte{pdu}
	}
	wait := inproc.Tap(air, initiator.Device, target.Device)
	return func() { air.Cut(); wait() }
}

// touchAgain parts the devices, and lets the stranger make its next visit, if any.
func (w *world) touchAgain() {
	w.first.cut()
	if len(w.visits) == 0 {
		w.touch(w.a, w.b)
		return
	}
	if w.stranger == nil {
		w.stranger = w.newSide("stranger")
		if w.trial.suite == "noise" { // Without identities, any device that answers is the peer.
			go func() { _ = w.trial.script.b(w.stranger) }()
		}
	}
	w.touch(w.visits[0], w.stranger)
	w.visits = w.visits[1:]
	w.after(strangerTime, w.touchAgain)
}

func (w *world) apply(e event) {
	s := w.a
	if e == killProgramB || e == restartB || e == unpairOnB || e == strangerTapsB || e == secondFromB || e == briefTouchFromB {
		s = w.b
	}
	switch e {
	case loseFromA, loseFromB:
		w.after(oneWayTime, w.touchAgain)
	case part:
		w.touchAgain()
	case killProgramA, killProgramB:
		s.kill()
	case restartA, restartB:
		w.first.cut()
		w.second.cut()
		s.kill()
		synctest.Wait()
		s.noteFinished()
		s.Restart()
		w.touchAgain()
	case unpairOnA, unpairOnB:
		s.unpair()
	case strangerTapsA, strangerTapsB:
		w.visits = append(w.visits, s)
		w.touchAgain()
	case secondFromA, secondFromB:
		w.toggleSecond(s)
	case briefTouchFromA, briefTouchFromB:
		w.touchBriefly(s)
	case handOver:
		w.handOver()
	}
}

// unpair takes the other side's trust away; in a fleet, by revoking its certificate.
func (s *side) unpair() {
	// It fails if the two are not paired yet, or no longer.
	_, err := s.Broker.Unpair(context.Background(), access.Caller{}, s.other.ID)
	s.locked(func() { s.wasPaired = s.wasPaired || err == nil })
	if s.world.trial.script.inFleet {
		err = s.Revoke(owner.Revoke(s.other.certificate))
	}
	if err == nil && !s.world.trial.script.startsUnpaired {
		s.world.mu.Lock()
		defer s.world.mu.Unlock()
		s.unpaired = s.world.trial.suite == "noise"
		if s.socket != nil {
			s.receivedAtUnpair = len(s.socket.Received())
		}
	}
}
