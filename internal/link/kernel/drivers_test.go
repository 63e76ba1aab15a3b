package kernel

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// noParent is the driver of an adapter without a parent device, as HCI's are.
const noParent = ""

// acr122u starts the modalias of that reader.
const acr122u = "usb:v072Fp2200"

func TestNoRoleGivesPN533OrAnUnknownDriverBothMasks(t *testing.T) {
	for _, driver := range []string{"pn533_usb", "pn533_i2c", "novel"} {
		for _, role := range []link.Role{link.Auto, link.Initiator, link.Target} {
			synctest.Test(t, func(t *testing.T) {
				b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.role = driver, role })
				b.after(time.Minute, nil)
				b.locked(func() {
					if len(b.masks) < 5 || slices.ContainsFunc(b.masks, func(m [2]nfcnl.Protocols) bool { return m[0] != 0 && m[1] != 0 }) || b.miu != 249 {
						t.Errorf("%s in role %s announced %d and was polled with %v", driver, role, b.miu, b.masks)
					}
				})
			})
		}
	}
}

func TestPN533InitiatorPollsAreShortAndHaveNoGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver = "pn533_usb" })
		if calls := b.after(2*time.Second, nil); calls != "on poll"+strings.Repeat(" replace poll", 3) {
			t.Errorf("the calls were %q", calls)
		}
	})
}

func TestPN533GetsTimeToWindUpAPollAsTarget(t *testing.T) {
	for _, role := range []link.Role{link.Auto, link.Target} {
		synctest.Test(t, func(t *testing.T) {
			b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.role = "pn533_usb", role })
			b.after(20*time.Second, nil)
			b.locked(func() {
				if len(b.gaps) < 5 || slices.Min(b.gaps) < 30*time.Millisecond {
					t.Errorf("in role %s, the gaps were %v", role, b.gaps)
				}
			})
		})
	}
}

func TestPN533ThatHasFoundNoTargetIsStoppedRarely(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.fresh = "pn533_usb", true })
		if calls := b.after(firstContactPoll, nil); calls != "on poll" {
			t.Errorf("the calls were %q", calls)
		}
	})
}

func TestJammedPN533IsDownAndNeverPoweredOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.role = "pn533_usb", link.Auto })
		b.expect(b.after(5*time.Second, func() { b.jammed = true }), "", link.Down, errJammed)
		if calls := b.after(10*time.Second, func() { b.asleep = time.Hour }); strings.Contains(calls, "off") {
			t.Errorf("the calls were %q", calls)
		}
		b.expect("", "", link.Down, errJammed)
		b.expect(b.after(5*time.Second, func() { b.jammed = false }), "", link.Polling, nil)
		if calls := b.after(10*time.Second, func() { b.asleep = 2 * time.Hour }); !strings.Contains(calls, "off on") {
			t.Errorf("once it took commands again, the calls were %q", calls)
		}
	})
}

func TestLinkThatTheDriverRaisedIsServed(t *testing.T) {
	for _, c := range []struct {
		modalias string
		refusal  error
		calls    string
	}{{"", nil, "lookup serve"}, {acr122u, nfcnl.ErrAlready, "up lookup serve"}, {acr122u, nfcnl.ErrBusy, "up lookup serve"}} {
		synctest.Test(t, func(t *testing.T) {
			b := newFakeMachine(t, func(b *fakeMachine) {
				b.driver, b.modalias, b.failures["up"] = "pn533_usb", c.modalias, []error{c.refusal}
			})
			b.after(time.Second, nil)
			b.expect(b.after(0, func() {
				b.field = nfcnl.ProtocolNFCDEP
				b.emit(nfcnl.Event{Kind: nfcnl.TargetsFound})
				b.emit(nfcnl.Event{Kind: nfcnl.LinkUp, Mode: nfcnl.ModeInitiator})
			}), c.calls, link.Linked, nil)
		})
	}
}

func TestUARTDriverIsNeverPolled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.role = "pn532_uart", link.Auto })
		calls := b.after(time.Minute, nil)
		if b.expect(calls, "", link.Down, nil); calls != "" {
			t.Errorf("the calls were %q", calls)
		}
	})
}

func TestParentlessControllerPollsBothRolesAndAllProtocols(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.role = noParent, link.Auto })
		b.after(5*time.Second, nil)
		b.locked(func() {
			if want := [][2]nfcnl.Protocols{{declared, nfcnl.ProtocolNFCDEP}}; !slices.Equal(b.masks, want) {
				t.Errorf("it was polled with %v, want %v", b.masks, want)
			}
		})
	})
}

func TestTargetNeverInitiates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.role, b.field = noParent, link.Target, nfcnl.ProtocolNFCDEP })
		b.expect(b.after(time.Second, nil), "on poll on poll", link.Polling, errWrongRole)
	})
}

func TestLeftoverLinkIsEndedAfterPowerOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.linkFlag = noParent, true })
		b.expect(b.after(0, nil), "on poll", link.Polling, nil)
	})
}

func TestNativeIsRefusedWhereFirmwareRunsDEP(t *testing.T) {
	for _, driver := range []string{noParent, "pn533_usb", "nxp-nci_i2c"} {
		synctest.Test(t, func(t *testing.T) {
			b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.native = driver, true })
			b.expect(b.after(0, nil), "", link.Down, dep.ErrNoRawFrames)
		})
	}
}

func TestBusyAdapterIsDown(t *testing.T) {
	for driver, want := range map[string]string{"nxp-nci_i2c": "on poll off on poll off", "port100": "on poll on poll"} {
		synctest.Test(t, func(t *testing.T) {
			b := newFakeMachine(t, func(b *fakeMachine) {
				b.driver, b.failures["poll"] = driver, slices.Repeat([]error{nfcnl.ErrBusy}, 100)
			})
			b.expect(b.after(time.Minute, nil), want, link.Down, syscall.EBUSY)
		})
	}
}

func TestStopThatBlocksIsReportedAndSurvived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.stopTime = "nxp-nci_i2c", 30*time.Second })
		b.expect(b.after(20*time.Second, nil), "on poll", link.Down, errStalled)
		b.expect(b.after(21*time.Second, func() { b.stopTime = 0 }), "on poll", link.Polling, nil)
	})
}

func TestSecondLinkUpIsANewLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFakeMachine(t, func(b *fakeMachine) { b.driver, b.field = "nxp-nci_i2c", nfcnl.ProtocolNFCDEP })
		calls := b.after(time.Second, func() { b.emit(nfcnl.Event{Kind: nfcnl.LinkUp, Mode: nfcnl.ModeTarget}) })
		if b.expect(calls, "lookup serve", link.Linked, nil); strings.Contains(calls, "poll") {
			t.Errorf("the calls were %q", calls)
		}
	})
}
