package vmtest

import (
	"math"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/vm"
)

// maxDropped is what nfcsim's one-byte counter holds.
const maxDropped = math.MaxUint8

// DropFrames makes an adapter, such as "nfc0", lose the next n frames that it
// sends. One is enough to end an LLCP link. Zero cancels what is left.
func DropFrames(t *testing.T, adapter string, n int) {
	t.Helper()
	requireGuest(t)
	if n < 0 || n > maxDropped {
		t.Fatalf("cannot drop %d frames; nfcsim counts from 0 to %d", n, maxDropped)
	}
	path := filepath.Join("/sys/kernel/debug/nfcsim", adapter, "dropframe")
	if err := os.WriteFile(path, []byte(strconv.Itoa(n)), 0); err != nil {
		t.Fatalf("drop frames on %s, which must be a loaded nfcsim adapter: %v", adapter, err)
	}
}

// Unload removes nfcsim, as if both adapters were unplugged.
func Unload(t *testing.T) {
	t.Helper()
	requireGuest(t)
	if err := unix.DeleteModule("nfcsim", unix.O_NONBLOCK); err != nil {
		t.Fatalf("unload nfcsim: %v", err)
	}
}

// Load brings back a fresh pair of adapters after [Unload], powered off.
func Load(t *testing.T) {
	t.Helper()
	requireGuest(t)
	module, err := os.ReadFile(filepath.Join(vm.GuestDir, "modules/nfcsim.ko"))
	if err != nil {
		t.Fatal(err)
	}
	if err := unix.InitModule(module, ""); err != nil {
		t.Fatalf("load nfcsim: %v", err)
	}
}

// requireGuest keeps the helpers away from the host's kernel.
func requireGuest(t *testing.T) {
	t.Helper()
	if !InGuest() {
		t.Fatal("this helper works only in the guest; call it inside vmtest.Run")
	}
}
