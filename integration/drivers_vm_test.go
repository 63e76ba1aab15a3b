//go:build vm

package integration

import (
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/rig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// TestVMDrivers has a case for each trap in the pn533 driver and the NCI core that
// the main job does not meet by itself.
func TestVMDrivers(t *testing.T) {
	inGuests(t, func(t *testing.T) {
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
	})
}

// startOn starts a daemon on the reader in a place.
func (r *readers) startOn(w *world, place int, role string) *rig.Device {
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
