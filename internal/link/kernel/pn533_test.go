package kernel

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// pn533WithTarget returns a machine whose first poll has just found a target.
func pn533WithTarget(t *testing.T) *fakeMachine {
	return newFakeMachine(t, func(b *fakeMachine) { b.driver, b.field = "pn533_usb", nfcnl.ProtocolNFCDEP })
}

// sendStrayCommand has the driver send a command by itself, lets time pass, and
// returns the calls made meanwhile.
func (b *fakeMachine) sendStrayCommand(d time.Duration) string {
	return b.after(d, func() { b.transfers += transfersPerCommand })
}

func TestPN533WithNoStrayCommandLinksSoon(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := pn533WithTarget(t)
		b.expect(b.after(50*time.Millisecond, nil), "on poll up lookup serve", link.Linked, nil)
	})
}

func TestPN533LinksOnlyOnceItsStrayCommandsHaveEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := pn533WithTarget(t)
		b.after(15*time.Millisecond, nil) // The driver pauses between two commands.
		for range 3 {
			if calls := b.sendStrayCommand(330 * time.Millisecond); calls != "" {
				t.Fatalf("during a command for active mode, the calls were %q", calls)
			}
		}
		b.expect(b.after(100*time.Millisecond, nil), "up lookup serve", link.Linked, nil)
	})
}

func TestPN533ThatKeepsSendingIsPolledAfresh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, calls := pn533WithTarget(t), ""
		for range 200 {
			calls += b.sendStrayCommand(20 * time.Millisecond)
		}
		if calls != "on poll" {
			t.Errorf("the calls were %q", calls)
		}
	})
}

func TestPN533StartsNoLinkDuringAPollAsTarget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.role = "pn533_usb", link.Auto })
		for asTarget := false; !asTarget; { // The first role is chosen at random.
			b.after(10*time.Millisecond, nil)
			b.locked(func() { asTarget = b.masks[len(b.masks)-1][0] == 0 })
		}
		calls := b.after(eventDelay-time.Millisecond, func() {
			b.field = nfcnl.ProtocolNFCDEP
			b.emit(nfcnl.Event{Kind: nfcnl.TargetsFound})
		})
		if calls != "" {
			t.Errorf("the calls were %q", calls)
		}
		b.expect(b.after(time.Second, nil), "on poll up lookup serve", link.Linked, nil)
	})
}

func TestACR122UIsPolledOnlyOnceTheLastPollHasRunOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.modalias = "pn533_usb", acr122u })
		keepSending := func(d time.Duration) (calls string) {
			const period = 100 * time.Millisecond
			for range d / period {
				calls += b.sendStrayCommand(period)
			}
			return calls
		}
		if calls := keepSending(time.Second); calls != "" {
			t.Errorf("during a killed daemon's poll, the calls were %q", calls)
		}
		b.expect(b.after(time.Second, nil), "on poll", link.Polling, nil)
		if calls := keepSending(7 * time.Second); strings.Contains(calls, "on") || !strings.Contains(calls, "replace") {
			t.Errorf("while the stopped poll ran out, the calls were %q", calls)
		}
		b.expect(b.after(time.Second, nil), "on poll", link.Polling, nil)
	})
}
