// Package state keeps what the daemon must remember across restarts. Its files
// are versioned and written atomically; one that cannot be read is never
// overwritten.
package state

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	formatVersion = 1
	maxFileSize   = 4 << 20
)

// A Dir is a state directory that this process alone is using.
type Dir struct {
	path string
	lock *os.File
}

// Open creates the directory if need be and locks it.
func Open(path string) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the state directory: %w; choose another with --state-dir", err)
	}
	lock, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot open the state directory: %w; choose another with --state-dir", err)
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		lock.Close()
		return nil, fmt.Errorf("cannot lock %q, so another nfcsecd is using it (%w); give each daemon its own --state-dir", path, err)
	}
	return &Dir{path, lock}, nil
}

// Close unlocks the directory.
func (d *Dir) Close() error { return d.lock.Close() }

// A document is the content of one state file.
type document interface {
	// check says what is wrong with a document that was read.
	check() error
}

// header starts every document.
type header struct {
	Version int `json:"version"`
}

// read fills doc from the named file. A missing file gives os.ErrNotExist.
// For the error about a damaged file, loss says what removing the file would cost.
func (d *Dir) read(name string, doc document, loss string) error {
	path := filepath.Join(d.path, name)
	raw, err := readPrivate(path)
	if err != nil {
		return err
	}
	defer clear(raw)
	var h header
	if json.Unmarshal(raw, &h) == nil && h.Version > formatVersion {
		return fmt.Errorf("%q has format version %d, and this nfcsecd reads up to %d; upgrade nfcsecd", path, h.Version, formatVersion)
	}
	decoder := json.NewDecoder(bytes.NewReader(raw))
	decoder.DisallowUnknownFields()
	if h.Version != formatVersion || decoder.Decode(doc) != nil {
		err = errors.New("it is not a file of the expected format") // The decoder's own error could quote the private key.
	} else {
		err = doc.check()
	}
	if err != nil {
		return fmt.Errorf("%q is damaged: %w; restore it from a backup, or move it away and %s", path, err, loss)
	}
	return nil
}

func readPrivate(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if mode := info.Mode().Perm(); mode&0o077 != 0 {
		return nil, fmt.Errorf("%q has mode %04o, so other users can reach it; run chmod 600 on it", path, mode)
	}
	return io.ReadAll(io.LimitReader(f, maxFileSize))
}

func (d *Dir) write(name string, doc document) error {
	raw, err := json.MarshalIndent(doc, "", "  ")
	if err != nil {
		return err
	}
	raw = append(raw, '\n')
	defer clear(raw)
	if err := writeAtomically(filepath.Join(d.path, name), raw); err != nil {
		return fmt.Errorf("cannot store %s: %w; check the state directory's owner and free space", name, err)
	}
	return nil
}
