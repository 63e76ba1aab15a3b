//go:build unix

package filelock

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// Lock waits for the only lock on f.
func Lock(f *os.File) error { return lock(f, unix.LOCK_EX) }

// TryLock is Lock, and returns ErrHeld rather than wait.
func TryLock(f *os.File) error { return lock(f, unix.LOCK_EX|unix.LOCK_NB) }

// TryShare is TryLock for a lock that others may share.
func TryShare(f *os.File) error { return lock(f, unix.LOCK_SH|unix.LOCK_NB) }

func lock(f *os.File, how int) error {
	err := unix.Flock(int(f.Fd()), how)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrHeld
	}
	return err
}
