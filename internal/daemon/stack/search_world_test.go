package stack_test

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/broker/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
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
	eventCount
)

var eventNames = [eventCount]string{
	"a's frames lost", "b's frames lost", "parted", "a's program killed", "b's program killed", "a restarted", "b restarted",
	"a unpairs b", "b unpairs a", "a stranger taps a", "a stranger taps b",
}

const (
	oneWayTime   = 60 * time.Millisecond // how long a link works in one direction only
	strangerTime = 60 * time.Millisecond // how long a stranger stays
	requestTime  = 2 * time.Second       // after which a request gives up
	resumeTime   = 3 * time.Second
)

// A world is one run of a script. Devices a and b touch again whenever they have parted.
type world struct {
	t        *testing.T
	trial    trial
	a, b     *side
	stranger *side // made when it first taps
	due      chan event
	programs sync.WaitGroup

	air    *linktest.Air
	parted func()           // waits for the end of the link
	cutAt  <-chan time.Time // when the link is to end, or nil
	visits []*side          // those whom the stranger is still to tap

	mu       sync.Mutex // also guards the sides
	schedule []step     // still to come
	harmless bool       // no event may make the script fail
	packets  int
	keyUses  map[string]bool
	faults   []string
}

// A side is a device and its one program.
type side struct {
	*inproc.Device
	world *world
	name  string
	other *side // nil for the stranger

	program  context.Context // ends when it is killed
	kill     context.CancelFunc
	unpaired bool
	outcome
}

func newWorld(t *testing.T, tr trial, schedule []step) *world {
	w := &world{t: t, trial: tr, schedule: schedule, due: make(chan event, 2), keyUses: map[string]bool{}}
	w.harmless = !slices.ContainsFunc(schedule, func(s step) bool { return s.event >= killProgramA && s.event <= unpairOnB })
	w.a, w.b = w.newSide("a"), w.newSide("b")
	w.a.other, w.b.other = w.b, w.a
	if !tr.script.startsUnpaired {
		for _, s := range []*side{w.a, w.b} {
			if err := s.Paired.Add(s.other.ID, "friend", ""); err != nil {
				t.Fatal(err)
			}
		}
	}
	return w
}

func (w *world) newSide(name string) *side {
	s := &side{world: w, name: name}
	s.program, s.kill = context.WithCancel(w.t.Context())
	s.Device = inproc.NewDevice(w.t, name, func(_ *stack.Config, settings *stack.Settings) {
		if w.trial.suite != "noise" {
			settings.Suites[0] = sec01.New()
		}
		settings.Suites[0], settings.Resume = spySuite{settings.Suites[0], s}, resumeTime
	})
	return s
}

func (w *world) run() (faults []string, boundaries int) {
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
		case <-w.cutAt:
			w.touchAgain()
		case <-done:
			done = nil
		case <-hang:
			w.t.Fatalf("a program hangs, with %v still to come", w.schedule)
		}
	}
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	return append(w.faults, w.trial.script.check(w)...), w.packets
}

// touch starts a link. Its filter counts the packets, and makes events due.
func (w *world) touch(initiator, target *side) {
	air := inproc.NewAir()
	lost := map[bool]bool{} // by whether the initiator sent it
	air.Filter = func(pdu []byte, fromInitiator bool) [][]byte {
		w.mu.Lock()
		defer w.mu.Unlock()
		const emptyLockStepENC = 19
		if w.trial.suite == "noise" || len(pdu) != emptyLockStepENC || pdu[0] != nfcsec.SEP(nfcsec.SCH, nfcsec.TypeEnc) {
			for ; len(w.schedule) > 0 && w.schedule[0].boundary == w.packets; w.schedule = w.schedule[1:] {
				e := w.schedule[0].event
				if e == loseFromA || e == loseFromB {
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
	w.air, w.parted, w.cutAt = air, inproc.Tap(air, initiator.Device, target.Device), nil
}

func (w *world) separate() {
	w.air.Cut()
	w.parted()
}

// touchAgain parts the devices, and lets the stranger make its next visit, if any.
func (w *world) touchAgain() {
	w.separate()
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
	w.visits, w.cutAt = w.visits[1:], time.After(strangerTime)
}

func (w *world) apply(e event) {
	s := w.a
	if e == killProgramB || e == restartB || e == unpairOnB || e == strangerTapsB {
		s = w.b
	}
	switch e {
	case loseFromA, loseFromB:
		w.cutAt = time.After(oneWayTime)
	case part:
		w.touchAgain()
	case killProgramA, killProgramB:
		s.kill()
	case restartA, restartB:
		w.separate()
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
	}
}

func (s *side) unpair() {
	// It fails if the two are not paired yet, or no longer.
	if _, err := s.Broker.Unpair(context.Background(), access.Caller{}, s.other.ID); err == nil && !s.world.trial.script.startsUnpaired {
		s.world.mu.Lock()
		defer s.world.mu.Unlock()
		s.unpaired = s.world.trial.suite == "noise"
		if s.socket != nil {
			s.receivedAtUnpair = len(s.socket.Received())
		}
	}
}
