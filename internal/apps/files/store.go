//go:build linux

package files

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// store has fill write a file's missing bytes. The file gets its name only when it is
// whole, proved by its hash, and on disk.
func (d *destination) store(p plan, fill func(io.Writer) error) error {
	f, err := d.openPartial(p)
	if err != nil {
		return err
	}
	defer f.Close()
	hash := sha256.New()
	if _, err = io.CopyN(hash, f, p.start); err != nil {
		err = cannotStore(p.path, err)
	} else if err = fill(io.MultiWriter(storeWriter{f, p.path}, hash)); err != nil && worthKeeping(f, p) {
		return err
	}
	if err == nil && p.hash != nil && !bytes.Equal(hash.Sum(nil), p.hash) {
		err = fmt.Errorf("%q does not match its hash, so it was not stored; send it again", p.path)
	}
	if err == nil {
		err = d.publish(f, p.entry)
	}
	if err != nil {
		_ = unix.Unlinkat(d.root, f.Name(), 0) // One that stays is reported by sweep.
		return err
	}
	d.replaceable[p.path] = true
	return nil
}

func worthKeeping(f *os.File, p plan) bool {
	size, _ := f.Seek(0, io.SeekCurrent)
	return p.partial != "" && size > 0
}

// A storeWriter names the file that was meant, and not the partial one, in its errors.
type storeWriter struct {
	f    *os.File
	path string
}

func (w storeWriter) Write(b []byte) (int, error) {
	n, err := w.f.Write(b)
	return n, cannotStore(w.path, err)
}

// publish gives a partial file its rights, its time and its name.
func (d *destination) publish(f *os.File, e entry) error {
	var refusal error
	err := d.inFolderOf(e.path, func(folder int, name string) error {
		replace := false
		if d.mayReplace(e.path) {
			if replace, refusal = copyRights(f, folder, name, e); refusal != nil {
				return refusal
			}
		}
		if !replace {
			setNewRights(f, e)
		}
		if err := errors.Join(syncFile(f), setTime(d.root, f.Name(), e)); err != nil {
			return err
		}
		if err := rename(d.root, f.Name(), folder, name, replace); err != nil {
			return err
		}
		return syncFolder(folder)
	})
	switch {
	case refusal != nil:
		return refusal
	case errors.Is(err, unix.EEXIST) && d.Force:
		return fmt.Errorf("%q appeared on the receiver meanwhile; send it again", e.path)
	case errors.Is(err, unix.EEXIST):
		return errExists(e.path)
	}
	return cannotStore(e.path, err)
}

func rename(fromFolder int, from string, toFolder int, to string, replace bool) error {
	if replace {
		return unix.Renameat(fromFolder, from, toFolder, to)
	}
	err := unix.Renameat2(fromFolder, from, toFolder, to, unix.RENAME_NOREPLACE)
	if !isUnsupported(err) {
		return err
	}
	if err = unix.Linkat(fromFolder, from, toFolder, to, 0); err == nil {
		return unix.Unlinkat(fromFolder, from, 0)
	} else if !isUnsupported(err) && !errors.Is(err, unix.EPERM) {
		return err
	}
	// The disk has no hard links either. As with mv, a file that another program makes between
	// these two steps is replaced.
	if err = unix.Fstatat(toFolder, to, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW); !errors.Is(err, unix.ENOENT) {
		return cmp.Or(err, error(unix.EEXIST))
	}
	return unix.Renameat(fromFolder, from, toFolder, to)
}
