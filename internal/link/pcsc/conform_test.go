package pcsc_test

import (
	"os"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/link/pcsc"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/pcsctest"
)

func TestConformance(t *testing.T) {
	testrig.Needs(t, "pcscd")
	linktest.Conform(t, func(t *testing.T) (_, _ link.Transport) {
		dir, err := os.MkdirTemp("", "nfcsec") //nolint:usetesting // A socket's path is too short for t.TempDir.
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { os.RemoveAll(dir) })
		desk, err := pcsctest.NewDesk(dir, emu.PN532Options{})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() {
			if err := desk.Close(); err != nil {
				t.Error(err)
			}
		})
		return pcsc.Transport{Adapter: "pcsc0", Socket: desk.Socket}, pn532.New("pn532", pn532.Line{Path: desk.Port, Baud: 460800})
	})
}
