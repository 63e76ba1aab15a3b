//go:build unix

package private

import (
	"fmt"
	"os"
)

// Create makes a new file, and opens it for writing.
func Create(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
}

// Check returns an error if other users can reach a file.
func Check(f *os.File) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	mode := info.Mode().Perm()
	if mode&0o077 != 0 {
		return fmt.Errorf("%q has mode %04o, so other users can reach it; run chmod 600 on it", f.Name(), mode)
	}
	return nil
}

// CreateScratch makes a file in a folder that is gone once it is closed, or the process ends.
func CreateScratch(folder string) (*os.File, error) {
	f, err := os.CreateTemp(folder, "nfcsec-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}
