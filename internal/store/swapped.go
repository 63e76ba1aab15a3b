package store

import (
	"errors"
	"fmt"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// A directory is swapped when its path leads elsewhere than to the directory that is locked: after
// a rename, a removal, a changed link or a mount. Nothing is written while it is swapped.

var errSwapped = fault.New(fault.Failed, "cannot store anything, since the state directory was moved or replaced").
	Advise("nfcsec status says what to do")

func (d *Dir) swapped() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.swappedLocked()
}

func (d *Dir) swappedLocked() bool {
	locked, err := d.lock.Stat()
	if err != nil { // The Dir is closed.
		return false
	}
	named, err := os.Stat(lockPath(d.path))
	return err != nil || !os.SameFile(locked, named)
}

// followSwap moves the lock to the directory that the path now leads to, if that directory has the
// same identity and no other daemon. The error says why it has not, and what to do.
func (d *Dir) followSwap() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.swappedLocked() {
		return nil
	}
	_, err := os.Stat(d.path)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("the state directory %q is gone, so nothing is stored; put it back, since a restart without it makes a new ID", d.path)
	}
	if d.editedLocked(identityName) {
		return fmt.Errorf("the state directory %q was replaced by one without this device's %s, and is neither used nor written; put the old one back, or restart nfcsecd", d.path, identityName)
	}
	lock, err := lockDirectory(d.path)
	if err != nil {
		return fmt.Errorf("the state directory was replaced, and is neither used nor written: %w", err)
	}
	d.lock.Close()
	d.lock = lock
	return nil
}
