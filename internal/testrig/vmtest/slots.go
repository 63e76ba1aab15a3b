package vmtest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// hostMemoryPerGuest covers the guest's memory, QEMU, and the test around it.
	hostMemoryPerGuest = 2 << 30

	// slotInterval is how often a waiting test looks for a free slot. The kernel
	// cannot wait for any one of several file locks.
	slotInterval = 200 * time.Millisecond
)

// TakeSlot waits until the machine has room for one more guest, or for work as
// heavy, and returns the function that gives the room back. Guests that share a
// processor miss the kernel's NFC timeouts.
func TakeSlot(t *testing.T) (release func()) {
	t.Helper()
	count, err := slotCount()
	cache, cacheErr := os.UserCacheDir()
	if err := errors.Join(err, cacheErr); err != nil {
		t.Fatal(err)
	}
	for {
		slot, err := trySlots(filepath.Join(cache, "nfcsecd", "slots"), count)
		if err != nil {
			t.Fatal(err)
		}
		if slot != nil {
			return func() { slot.Close() }
		}
		time.Sleep(slotInterval)
	}
}

// slotCount is how many guests may run at once.
func slotCount() (int, error) {
	if setting := os.Getenv("NFCSEC_GUESTS"); setting != "" {
		n, err := strconv.Atoi(setting)
		if err != nil || n < 1 {
			return 0, fmt.Errorf("NFCSEC_GUESTS is %q; set it to a number from 1 up, or leave it out", setting)
		}
		return n, nil
	}
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err != nil {
		return 0, err
	}
	byMemory := int(uint64(info.Totalram) * uint64(info.Unit) / hostMemoryPerGuest) //nolint:unconvert // Both are narrower on 32-bit machines.
	// NumCPU follows the affinity mask, and GOMAXPROCS a container's quota.
	return max(1, min(runtime.NumCPU(), runtime.GOMAXPROCS(0), byMemory)), nil
}

// trySlots locks one of count files in dir, or returns nil if all are locked. The
// lock ends when the file is closed or the process dies.
func trySlots(dir string, count int) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	for i := range count {
		f, err := os.OpenFile(filepath.Join(dir, strconv.Itoa(i)), os.O_CREATE|os.O_RDWR, 0o644)
		if err != nil {
			return nil, err
		}
		if err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			return f, nil
		}
		if f.Close(); !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, err
		}
	}
	return nil, nil
}
