package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/nfcsecd/nfcsecd/internal/base/filelock"
)

// lockPath names what is locked while a directory is in use. Windows cannot lock the directory itself.
func lockPath(dir string) string {
	if runtime.GOOS == "windows" {
		return filepath.Join(dir, "lock")
	}
	return dir
}

func lockDirectory(path string) (*os.File, error) {
	flags := os.O_RDONLY
	if lockPath(path) != path {
		flags = os.O_RDWR | os.O_CREATE
	}
	lock, err := os.OpenFile(lockPath(path), flags, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot open the state directory: %w; choose another with --state-dir", err)
	}
	err = filelock.TryLock(lock)
	if err == nil {
		return lock, nil
	}
	lock.Close()
	if errors.Is(err, filelock.ErrHeld) {
		return nil, &InUseError{path}
	}
	return nil, fmt.Errorf("cannot lock %q: %w; choose another folder with --state-dir", path, err)
}

// An InUseError says that a state directory is locked.
type InUseError struct{ Path string }

func (e *InUseError) Error() string {
	return fmt.Sprintf("cannot lock %q, since another nfcsecd is using it; give each daemon its own --state-dir", e.Path)
}
