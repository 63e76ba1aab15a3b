package files

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// notePeriod spaces the receiver's progress notes, each of which costs a frame.
const notePeriod = 500 * time.Millisecond

// A Receiver stores files in one folder.
type Receiver struct {
	Dir      string
	Force    bool // replace files, and take names that start with a dot
	Progress Progress
	Stored   func(path string)
}

// Check finds what would keep any file from being stored, before anyone taps.
func (r Receiver) Check() error {
	if err := unix.Access(r.Dir+"/.", unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("cannot store files in %q: %w; name a folder that you can write to", r.Dir, err)
	}
	return nil
}

// Receive stores files until the peer has finished. It tells the peer of a failure.
func (r Receiver) Receive(conn io.ReadWriter) error {
	for in := bufio.NewReaderSize(conn, maxLine); ; {
		h, err := readLine[header](in)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = r.admit(h)
		}
		if err == nil {
			err = r.store(h, in, conn)
		}
		if err != nil {
			_ = writeLine(conn, note{Error: strings.ReplaceAll(err.Error(), r.Dir+"/", "")}) // This fails too if the error was the channel's.
			return err
		}
		r.Stored(filepath.Join(r.Dir, h.Name))
		if err := writeLine(conn, note{Have: h.Size, Stored: true}); h.Last {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func errExists(name string) error {
	return fmt.Errorf("%q exists; move it away, or use nfcsec receive --force", name)
}

func (r Receiver) admit(h header) error {
	if err := checkName(h.Name); err != nil {
		return err
	}
	var fs unix.Statfs_t
	_, err := os.Lstat(filepath.Join(r.Dir, h.Name))
	switch {
	case h.Size < 0:
		return errNotFiles
	case err == nil && !r.Force:
		return errExists(h.Name)
	case h.Name[0] == '.' && !r.Force: // A hidden file could be a shell's start-up file.
		return fmt.Errorf("%q would be a hidden file; rename it, or use nfcsec receive --force", h.Name)
	case unix.Statfs(r.Dir, &fs) == nil && fs.Blocks > 0 && uint64(h.Size) > fs.Bavail*uint64(fs.Bsize):
		return fmt.Errorf("there is no room for the %d bytes of %q; free some", h.Size, h.Name)
	}
	return nil
}

// store gives the file its name only when it is whole and on disk.
func (r Receiver) store(h header, in *bufio.Reader, notes io.Writer) error {
	temp := filepath.Join(r.Dir, ".nfcsec-"+rand.Text()+".part")
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, os.FileMode(h.Mode&0o644|0o600))
	if err != nil {
		return err
	}
	defer os.Remove(temp)
	if err := errors.Join(r.fill(f, h, in, notes), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := r.publish(temp, filepath.Join(r.Dir, h.Name)); errors.Is(err, os.ErrExist) {
		return errExists(h.Name)
	} else if err != nil {
		return err
	}
	dir, err := os.Open(r.Dir)
	if errors.Is(err, os.ErrPermission) { // A folder that may be written but not read cannot be synced.
		return nil
	}
	return errors.Join(err, dir.Sync(), dir.Close())
}

func (r Receiver) fill(f io.Writer, h header, in *bufio.Reader, notes io.Writer) error {
	show, noted := r.Progress(h.Name, h.Size), time.Now()
	err := writeLine(notes, note{})
	for have, buf := int64(0), make([]byte, maxLine); err == nil && have < h.Size; {
		var n int
		if n, err = in.Read(buf[:min(maxLine, h.Size-have)]); err == nil {
			_, err = f.Write(buf[:n])
		}
		have += int64(n)
		if show(have); err == nil && time.Since(noted) >= notePeriod {
			noted, err = time.Now(), writeLine(notes, note{Have: have})
		}
	}
	var last byte
	if err == nil {
		last, err = in.ReadByte()
	}
	if errors.Is(err, io.EOF) || err == nil && last != '\n' {
		return fmt.Errorf("%q did not arrive whole; send it again", h.Name)
	}
	return err
}

func (r Receiver) publish(temp, path string) error {
	if r.Force {
		return os.Rename(temp, path)
	}
	err := unix.Renameat2(unix.AT_FDCWD, temp, unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) { // Not every file system has it.
		return os.Link(temp, path)
	}
	return err
}
