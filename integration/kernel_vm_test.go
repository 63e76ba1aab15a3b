//go:build vm

package integration

import (
	"slices"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// overNFCSim returns the maker that gives nfc0 and nfc1 these roles.
func overNFCSim(roleA, roleB string) maker {
	return func(t *testing.T, args ...string) *world {
		w := newWorld(t)
		w.a = w.start("a", slices.Concat([]string{"--adapter", "nfc0", "--role", roleA}, args)...)
		w.b = w.start("b", slices.Concat([]string{"--adapter", "nfc1", "--role", roleB}, args)...)
		cuts := 0
		w.cut = func() {
			cuts++
			vmtest.DropFrames(t, []string{"nfc0", "nfc1"}[cuts%2], 1)
		}
		return w
	}
}

var (
	autoRoles  = overNFCSim("auto", "auto")
	fixedRoles = overNFCSim("initiator", "target")
)

// inGuests runs body on each kernel, as soon as a processor is free for it.
func inGuests(t *testing.T, body func(*testing.T)) {
	t.Parallel()
	vmtest.Guest{Modules: emu.Modules()}.Run(t, body)
}

// TestVMNFCSim is a short cut through the three long tests below.
func TestVMNFCSim(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		t.Run("wobble", func(t *testing.T) { testWobble(autoRoles(t), 3, 3000) })
		t.Run("write then close", func(t *testing.T) { testWriteThenClose(fixedRoles(t)) })
		t.Run("lost link", func(t *testing.T) {
			w := autoRoles(t, noResume)
			testBreak(w, w.cut)
		})
		t.Run("pairing", func(t *testing.T) { testPairing(fixedRoles(t)) })
		t.Run("MIU 128", func(t *testing.T) { testSmallMIU(t, fixedRoles) })
	})
}

func TestVMLongAutoRoles(t *testing.T) {
	inGuests(t, func(t *testing.T) { testMainJob(t, autoRoles) })
}

func TestVMLongFixedRoles(t *testing.T) {
	inGuests(t, func(t *testing.T) { testMainJob(t, fixedRoles) })
}

func TestVMLongFeatures(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		t.Run("another program closes late", testLateClose)
		testSuites(t, fixedRoles, 10_000)
		t.Run("wobble", func(t *testing.T) { testWobble(autoRoles(t), 20, 3000) })
		t.Run("frozen daemon", func(t *testing.T) { testFrozenDaemon(autoRoles(t)) })
		t.Run("pairing", func(t *testing.T) { testPairing(fixedRoles(t)) })
		t.Run("guide", func(t *testing.T) { testGuide(fixedRoles(t)) })
		t.Run("kills", func(t *testing.T) { testKills(newWorld(t), 3) })
	})
}

func testMainJob(t *testing.T, start maker) {
	testTransfers(t, start)
	t.Run("eight streams", func(t *testing.T) { testEightStreams(start(t), bulk) })
	t.Run("stalled reader", func(t *testing.T) { testStalledReader(start(t), 30*time.Second) })
	testBreaks(t, start)
	t.Run("MIU 128", func(t *testing.T) { testSmallMIU(t, start) })
	testSocketProtocol(t, start)
}

func testSmallMIU(t *testing.T, start maker) {
	setMIU(t, 1, 128)
	defer setMIU(t, 1, 2175)
	w := start(t)
	testKeyExchange(w)
	w.exchange(w.a, w.b, "small", 10_000)
}

func setMIU(t *testing.T, dev uint32, miu int) {
	client, err := nfcnl.Dial()
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	if err := client.SetParams(dev, nfcnl.Params{MIU: miu}); err != nil {
		t.Fatal(err)
	}
}
