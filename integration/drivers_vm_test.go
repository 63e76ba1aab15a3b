//go:build vm

package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// TestVMDrivers has a case for each trap in the pn533 driver and the NCI core that
// the main job does not meet by itself.
func TestVMDrivers(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		t.Run("pn533 greeting length", func(t *testing.T) { // With this suite, the target's would stall USB.
			w := plugReaders(t, emu.PN533, emu.PN533).maker(t, "--suite", "nfc-sec-01")
			w.exchange(w.a, w.b, "data", 1000)
		})
		// These include one that stalls USB in each role, and those that overflowed.
		t.Run("pn533 write lengths", func(t *testing.T) { testWriteLengths(t, 215, 245) })
		t.Run("pn533 stale response", testStaleResponse)
		t.Run("pn533 initiator without LLCP", func(t *testing.T) { testInitiatorWithoutLLCP(t, emu.PN533) })
		t.Run("ACR122U", testACR122U)
		t.Run("NCI two tags", func(t *testing.T) {
			r := plugReaders(t, emu.NCI, emu.NCI)
			testTagsThenPeer(r.maker(t), r, 2)
		})
		t.Run("NCI initiator without LLCP", func(t *testing.T) { testInitiatorWithoutLLCP(t, emu.NCI) })
		t.Run("NCI target without LLCP", testTargetWithoutLLCP)
		t.Run("NCI second link-up", testSecondLinkUp)
	})
}

func TestVMLongDrivers(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		t.Run("NCI stop crosses an activation", testStopCrossesActivation)
		t.Run("pn533 restart on a live link", testRestartOnLiveLink)
		t.Run("pn533 stray command", testStrayCommand)
		t.Run("ACR122U after a long wait", testACR122UAfterLongWait)
		eachPair(t, [][]emu.Kind{{emu.PN533, emu.NCI}}, func(w *world, r *readers) {
			r.SetBusDelay(2 * time.Millisecond)
			testBadAir(w, r)
		})
	})
}

// testSecondLinkUp has the initiator come back before the target's kernel has
// noticed that it left.
func testSecondLinkUp(t *testing.T) {
	r, w := plugReaders(t, emu.RCS380, emu.NCI), newWorld(t)
	w.a, w.b = r.startOn(w, 0, "initiator"), r.startOn(w, 1, "target")
	client, err := nfcnl.Dial()
	w.must(err)
	defer client.Close()
	w.cut = func() { w.must(client.LinkDown(r.plugged[0].Index)) }
	testWobble(w, 3, 500)
	if strings.Contains(w.a.Log(), "does not offer the service") {
		t.Error("the initiator took its peer for a stranger")
	}
}

// testStopCrossesActivation lays a tag down while the command that stops a poll is
// on the bus, which blocks the NCI core for 30 s.
func testStopCrossesActivation(t *testing.T) {
	r, w := plugReaders(t, emu.NCI, emu.PN533), newWorld(t)
	w.a = r.startOn(w, 0, "auto")
	w.await(w.a, adapterIs("polling", ""))
	r.SetBusDelay(2 * time.Second)
	w.must(r.AwaitBus(w.ctx))
	r.SetBusDelay(0)
	r.SetTags(0, 1)
	w.await(w.a, adapterIs("down", "the driver does not answer"))
	r.SetTags(0, 0)
	w.await(w.a, adapterIs("polling", ""))
	w.b = r.startOn(w, 1, "auto")
	w.exchange(w.a, w.b, "after", 1000)
}

// startOn starts a daemon on the reader in a place.
func (r *readers) startOn(w *world, place int, role string) *testrig.Device {
	return w.start([]string{"a", "b"}[place], "--adapter", r.plugged[place].Name, "--role", role)
}

func testStaleResponse(t *testing.T) {
	r, w := plugReaders(t, emu.PN533, emu.PN533), newWorld(t)
	w.a = r.startOn(w, 0, "initiator")
	w.await(w.a, adapterIs("polling", ""))
	select {
	case <-r.plugged[0].SendStaleResponse():
	case <-w.ctx.Done():
		t.Fatal("the driver sent no command")
	}
	w.b = r.startOn(w, 1, "target")
	w.exchange(w.a, w.b, "after", 1000)
}

// testRestartOnLiveLink restarts the daemon of a pn533 that is a linked target. The end of
// the link can leave the driver waiting for a command that it has aborted, and the stop that
// clears this can jam it. So the daemon must link again, or else ask for a fresh plug.
func testRestartOnLiveLink(t *testing.T) {
	r, w := plugReaders(t, emu.PN533), newWorld(t)
	w.a, w.b = r.startOn(w, 0, "target"), w.startOnBoard(&r.Air, 1, emu.PN532Options{}, "b", "--role", "initiator")
	const restarts, mostJams = 25, 6 // Up to 6% jam by chance, so 7 come once in a thousand runs or less.
	jams := 0
	for range restarts {
		w.exchange(w.a, w.b, "data", 500)
		w.must(w.a.Stop())
		w.must(w.a.Start(w.ctx))
		if !w.linksUnlessJammed(w.a) {
			jams++
			w.must(r.plugged[0].Unplug(w.ctx))
			r.plug(w, 0)
		}
	}
	if t.Logf("%d of %d restarts jammed the driver", jams, restarts); jams > mostJams {
		t.Errorf("more than %d jams are not rare", mostJams)
	}
}

// linksUnlessJammed waits until a daemon has a link or reports that its driver has jammed.
func (w *world) linksUnlessJammed(d *testrig.Device) bool {
	jammed := adapterIs("down", "plug the reader in again")
	return !jammed(w.await(d, func(s report.Status) bool { return testrig.Linked(s) || jammed(s) }))
}

// slowBus makes a command outlast both the driver's pause between two, and the time that
// an emulated processor takes to answer an event.
const slowBus = 30 * time.Millisecond

// testStrayCommand makes two polls run side by side while a target is in the field. If both
// find it, a link that is started between the two blocks the kernel's netlink for good. The
// driver picks its modulations at random, so that takes several rounds.
func testStrayCommand(t *testing.T) {
	const rounds = 10
	links := 0
	for range rounds {
		passed := t.Run("round", func(t *testing.T) {
			r, w := plugReaders(t, emu.PN533, emu.PN533), newWorld(t)
			r.leaveAbortedCommand(w, 0)
			r.SetBusDelay(slowBus)
			w.b, w.a = r.startOn(w, 1, "target"), r.startOn(w, 0, "initiator")
			if w.linksUnlessJammed(w.a) { // The stop that clears that command can jam the driver.
				w.exchange(w.a, w.b, "data", 500)
				links++
			}
		})
		if !passed {
			return
		}
	}
	if t.Logf("%d of %d rounds gave a link", links, rounds); links < rounds/2 {
		t.Error("the driver jammed too often")
	}
}

// leaveAbortedCommand stops a pn533's poll while its third command is on the bus. The chip
// aborts that command, but the driver goes on waiting for it, and queues the next poll's.
func (r *readers) leaveAbortedCommand(w *world, place int) {
	client, err := nfcnl.Dial()
	w.must(err)
	defer client.Close()
	device := r.plugged[place].Index
	w.must(client.PowerOn(device))
	r.SetBusDelay(300 * time.Millisecond)
	w.must(client.StartPoll(device, nfcnl.ProtocolNFCDEP, 0)) // It returns once the first has crossed.
	w.must(r.AwaitBus(w.ctx))
	w.must(r.AwaitBus(w.ctx))
	r.SetBusDelay(0)
	w.must(client.StopPoll(device))
}

// testACR122UAfterLongWait lets the daemon start its poll afresh several times. Polls that
// pile up would then go on under the link, and break it.
func testACR122UAfterLongWait(t *testing.T) {
	r, w := plugReaders(t, emu.ACR122U, emu.PN533), newWorld(t)
	r.SetBusDelay(slowBus)
	w.a = r.startOn(w, 0, "auto")
	for range 300 { // The commands of about six polls.
		w.must(r.AwaitBus(w.ctx))
	}
	w.b = r.startOn(w, 1, "target")
	w.exchange(w.a, w.b, "data", 500)
}

func testInitiatorWithoutLLCP(t *testing.T, kind emu.Kind) {
	r, w := plugReaders(t, kind, emu.PN533), newWorld(t)
	w.a = r.startOn(w, 0, "auto")
	w.must(r.InitiateWithoutLLCP(w.ctx, 1))
	r.plugged[1].Return()
	w.b = r.startOn(w, 1, "target")
	w.exchange(w.a, w.b, "after", 1000)
}

// testTargetWithoutLLCP leaves the NCI core stuck until its driver is reloaded.
func testTargetWithoutLLCP(t *testing.T) {
	r, w := plugReaders(t, emu.NCI), newWorld(t)
	w.a = r.startOn(w, 0, "initiator")
	w.must(r.ListenWithoutLLCP(w.ctx, 1))
	w.await(w.a, adapterIs("down", "reload its driver"))
}

func testACR122U(t *testing.T) {
	r, w := plugReaders(t, emu.ACR122U, emu.PaSoRi), newWorld(t)
	w.a = r.startOn(w, 0, "target")
	w.await(w.a, adapterIs("down", "cannot be a target"))
	w.must(w.a.Stop())
	w.a, w.b = r.startOn(w, 0, "auto"), r.startOn(w, 1, "auto")
	w.exchange(w.a, w.b, "data", 2000)
	if got := w.run(w.a, "nfcsec", "status").succeeds(); !strings.Contains(got, "driver pn533_usb, profile acr122u: initiator only") {
		t.Errorf("the status is:\n%s", got)
	}
}
