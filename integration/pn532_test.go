package integration

import (
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// startOnBoard plugs an emulated PN532 into a place, and starts a daemon on it.
func (w *world) startOnBoard(air *emu.Air, place int, options emu.PN532Options, name string, args ...string) *testrig.Device {
	return w.start(name, append([]string{"--transport", w.plugBoard(air, place, options, name)}, args...)...)
}

func TestDaemonsOnBoardsOutlastKills(t *testing.T) {
	testrig.Slow(t)
	w, air := newWorld(t), new(emu.Air)
	w.a, w.b = w.startOnBoard(air, 0, emu.PN532Options{}, "a"), w.startOnBoard(air, 1, emu.PN532Options{}, "b")
	testKeyExchange(w)
	for _, d := range []*testrig.Device{w.a, w.b} {
		w.exchange(w.a, w.b, "before-"+d.Name, 1000)
		d.Kill()
		w.must(d.Start(w.ctx))
		w.await(d, testrig.Linked)
	}
	w.exchange(w.a, w.b, "after", 1000)
	if got := w.run(w.a, "nfcsec", "status").succeeds(); !strings.Contains(got, "pn532 linked, role auto, framing annex-b") {
		t.Errorf("the status is:\n%s", got)
	}
	w.run(w.a, "nfcsec", "doctor").prints("a PN532 answers on ")
}
