//go:build vm

package integration

import (
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// TestVMBoard has a PN532, in each role, carry data and resume against each of the
// kernel's drivers.
func TestVMBoard(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		for _, kind := range []emu.Kind{emu.RCS380, emu.PN533, emu.NCI} {
			t.Run(string(kind), func(t *testing.T) {
				for _, role := range []string{"initiator", "target"} {
					t.Run(role, func(t *testing.T) { testBoardAgainst(t, kind, emu.PN532Options{}, role, "llcp") })
				}
				if kind == emu.RCS380 {
					t.Run("native", func(t *testing.T) {
						testBoardAgainst(t, kind, emu.PN532Options{}, "target", "annex-b", "--transport", "native")
					})
					t.Run("early frames lost", func(t *testing.T) {
						testBoardAgainst(t, kind, emu.PN532Options{LosesEarlyFrames: true}, "auto", "llcp")
					})
				}
			})
		}
	})
}

// testBoardAgainst plugs the reader in afresh, since a daemon that stopped on a live link
// may have left a pn533's driver about to jam. testRestartOnLiveLink covers that.
func testBoardAgainst(t *testing.T, kind emu.Kind, chip emu.PN532Options, role, framing string, kernelArgs ...string) {
	r, w := plugReaders(t, kind), newWorld(t)
	w.a = w.startOnBoard(&r.Air, 1, chip, "a", "--role", role)
	w.b = w.start("b", append([]string{"--adapter", r.plugged[0].Name}, kernelArgs...)...)
	w.cut = r.cutter(w)
	testWobble(w, 1, 2000)
	for _, d := range []*testrig.Device{w.a, w.b} {
		if got := w.await(d, testrig.Linked).Adapters[0].Framing; got != framing {
			t.Errorf("%s has the framing %q", d.Name, got)
		}
	}
}
