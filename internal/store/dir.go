// Package store keeps what the daemon must remember across restarts. Its files
// are versioned and written atomically; one that cannot be read is never
// overwritten.
package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/durable"
	"github.com/nfcsecd/nfcsecd/internal/base/private"
)

const (
	// formatVersion is that of every file, unless it needs a later one.
	formatVersion = 1

	maxFileSize = 64 << 20
)

// A Dir is a state directory that no other daemon is using.
type Dir struct {
	path string

	mu     sync.Mutex // held while a file is compared or replaced
	lock   *os.File   // the directory; followSwap replaces it
	closed bool
	known  map[string]contentHash // of each file, as it was last read or written
}

// Open creates the directory if need be and locks it.
func Open(path string) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the state directory: %w; choose another with --state-dir", err)
	}
	lock, err := lockDirectory(path)
	if err != nil {
		return nil, err
	}
	return &Dir{path: path, lock: lock, known: map[string]contentHash{}}, nil
}

// Close waits for a write that is under way, and unlocks the directory.
func (d *Dir) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	return d.lock.Close()
}

// A document is the content of one state file.
type document interface {
	// check says what is wrong with a document that was read.
	check() error
	// newest is the highest format version that can be read.
	newest() int
}

// header starts every document.
type header struct {
	Version int `json:"version"`
}

func (header) newest() int { return formatVersion }

// read fills doc from the named file. A missing file gives os.ErrNotExist.
// For the error about a damaged file, loss says what removing the file would cost.
func (d *Dir) read(name string, doc document, loss string) error {
	path := filepath.Join(d.path, name)
	return d.take(name, func(raw []byte, exposure error) (err error) {
		var h header
		switch {
		case exposure != nil:
			return exposure
		case json.Unmarshal(raw, &h) == nil && h.Version > doc.newest():
			return fmt.Errorf("%q has format version %d, and this nfcsecd reads up to %d; upgrade nfcsecd", path, h.Version, doc.newest())
		}
		decoder := json.NewDecoder(bytes.NewReader(raw))
		decoder.DisallowUnknownFields()
		if h.Version < formatVersion || decoder.Decode(doc) != nil {
			err = errors.New("it is not a file of the expected format") // The decoder's own error could quote the private key.
		} else {
			err = doc.check()
		}
		if err != nil {
			return fmt.Errorf("%q is damaged: %w; restore it from a backup, or move it away and %s", path, err, loss)
		}
		return nil
	})
}

// take passes use a file's content, and an error if other users can reach the file. Unless use fails,
// the content counts as known, and write may replace it. A missing file gives os.ErrNotExist, and is known too.
func (d *Dir) take(name string, use func(raw []byte, exposure error) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	raw, exposure, err := d.readFile(name)
	defer clear(raw)
	if errors.Is(err, os.ErrNotExist) {
		delete(d.known, name)
	} else if err == nil {
		if err = use(raw, exposure); err == nil {
			d.known[name] = sha256.Sum256(raw)
		}
	}
	return err
}

func (d *Dir) readFile(name string) (raw []byte, exposure, err error) {
	f, err := os.Open(filepath.Join(d.path, name))
	if errors.Is(err, os.ErrPermission) {
		return nil, nil, fmt.Errorf("%w; give it the owner that the state directory has, with chown", err)
	} else if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, nil, err
	}
	if info.Size() > maxFileSize {
		return nil, nil, fmt.Errorf("%q has over %d MiB, which is the limit; restore it from a backup, or shorten it", f.Name(), maxFileSize>>20)
	}
	raw, err = io.ReadAll(io.LimitReader(f, maxFileSize))
	return raw, private.Check(f), err
}

// write replaces a file, unless someone else has changed it.
func (d *Dir) write(name string, doc document) error {
	return d.encode(name, doc, func(raw []byte) error { return d.replaceLocked(name, raw) })
}

// rehearse returns the error that write would, and changes nothing.
func (d *Dir) rehearse(name string, doc document) error {
	return d.encode(name, doc, func(raw []byte) error {
		return explainWrite(name, durable.Rehearse(filepath.Join(d.path, name), raw))
	})
}

// encode calls store with the lock held.
func (d *Dir) encode(name string, doc document, store func([]byte) error) error {
	raw, err := marshal(doc)
	if err != nil {
		return err
	}
	defer clear(raw)
	if len(raw) > maxFileSize { // The next start could not read the file.
		return fault.New(fault.Limit, fmt.Sprintf("cannot store %s, since it would have over %d MiB; remove entries from it", name, maxFileSize>>20))
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return explainWrite(name, os.ErrClosed)
	}
	if d.swappedLocked() {
		return errSwapped
	}
	if d.editedLocked(name) {
		return fault.New(fault.Failed, "cannot store "+name+", since it was changed while the daemon ran").Advise("nfcsec status says what to do")
	}
	return store(raw)
}

func marshal(doc document) ([]byte, error) {
	raw, err := json.MarshalIndent(doc, "", "  ")
	return append(raw, '\n'), err
}

// replace gives a file new content whatever it holds, or with nil removes it.
func (d *Dir) replace(name string, raw []byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.replaceLocked(name, raw)
}

func (d *Dir) replaceLocked(name string, raw []byte) (err error) {
	switch path := filepath.Join(d.path, name); {
	case d.closed:
		err = os.ErrClosed
	case d.swappedLocked():
		return errSwapped
	case raw == nil:
		if err = durable.Remove(path); err == nil {
			delete(d.known, name)
		}
	default:
		if err = durable.WriteFile(path, raw); err == nil {
			d.known[name] = sha256.Sum256(raw)
		}
	}
	return explainWrite(name, err)
}

func explainWrite(name string, err error) error {
	if err != nil {
		return fmt.Errorf("cannot store %s: %w; check the state directory's owner and free space", name, err)
	}
	return nil
}
