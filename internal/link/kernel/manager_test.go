package kernel

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

func (b *fakeMachine) expect(calls, want string, state link.State, err error) {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if !strings.HasPrefix(calls, want) || b.status.State != state || err != nil && !errors.Is(b.status.Err, err) {
		b.t.Errorf("the calls were %q and the status is %+v; want %q, %s and %v", calls, b.status, want, state, err)
	}
}

func TestPollErrorCyclesThePower(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.failures["poll"] = []error{syscall.EPROTO} })
		b.expect(b.after(time.Second, nil), "on poll off on poll", link.Polling, syscall.EPROTO)
	})
}

func TestPowerUpIsRetriedWithBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.failures["on"] = slices.Repeat([]error{syscall.ETIMEDOUT}, 8) })
		b.expect(b.after(10*time.Second, nil), "on off on off", link.Down, syscall.ETIMEDOUT)
		b.expect(b.after(20*time.Second, nil), strings.Repeat("on off ", 8)+"on poll", link.Polling, nil)
	})
}

func TestResumeCyclesThePower(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(*fakeMachine) {})
		b.expect(b.after(checkPeriod+settleTime, func() { b.asleep = time.Hour }), "off on poll", link.Polling, nil)
	})
}

func TestTagIsReportedWithoutSpinning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.field = nfcnl.ProtocolMIFARE })
		calls := b.after(time.Minute, nil)
		b.expect(calls, "on poll on poll", link.Polling, link.ErrNotPeer)
		if n := strings.Count(calls, "poll"); n > 70 {
			t.Errorf("it polled %d times in a minute", n)
		}
	})
}

func TestIdleAdapterRests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if calls := newFakeMachine(t, func(*fakeMachine) {}).after(10*time.Minute, nil); strings.Count(calls, "poll") > 11 {
			t.Errorf("the calls were %q", calls)
		}
	})
}

func TestDeactivationEndsALinkThatStaysOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.field = nfcnl.ProtocolNFCDEP })
		b.expect(b.after(0, nil), "on poll up lookup serve", link.Linked, nil)
		b.expect(b.after(0, func() {
			b.field = 0
			b.emit(nfcnl.Event{Kind: overflow})
			b.emit(nfcnl.Event{Kind: nfcnl.TargetModeDeactivated})
		}), "on poll", link.Polling, nil)
	})
}

func TestOverflowFindsTheAdapterWhoseEventWasLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.plugged = false })
		b.expect(b.after(0, func() { b.plugged = true; b.emit(nfcnl.Event{Kind: overflow}) }), "on poll", link.Polling, nil)
		b.expect(b.after(0, func() { b.plugged = false; b.emit(nfcnl.Event{Kind: overflow}) }), "", link.Absent, nil)
	})
}

func TestControllerWithoutRawFramesIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.native, b.field = true, nfcnl.ProtocolNFCDEP })
		b.expect(b.after(settleTime, nil), "on poll off", link.Down, dep.ErrNoRawFrames)
	})
}

func TestAutoRoleTakesTurnsAndRejoinsInItsLastRole(t *testing.T) {
	nfcsim := controller.Identify(fstest.MapFS{}, nfcnl.Device{Protocols: nfcnl.ProtocolNFCDEP})
	a := &adapter{role: link.Auto, controller: nfcsim, initiateNext: true, rejoin: true}
	if first := a.nextPoll(); first != (pollPlan{nfcnl.ProtocolNFCDEP, 0, time.Second, pollGap, true}) {
		t.Errorf("after a link as initiator, the plan is %+v", first)
	}
	lengths := map[time.Duration]bool{}
	for i := range 1000 {
		next := a.nextPoll()
		if lengths[next.length] = true; (next.target != 0) != (i%2 == 0) || next.initiator == next.target {
			t.Fatalf("poll %d is %+v", i, next)
		}
	}
	a.controller.Slot = 0
	if firmware := a.nextPoll(); len(lengths) != maxSlots || firmware.initiator != firmware.target {
		t.Errorf("the lengths are %v, and a controller with firmware gets %+v", lengths, firmware)
	}
}
