//go:build linux

package files

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A destination is the receiver's folder during one transfer. Nothing below it is reached
// through a symbolic link, so no path can lead out of it.
type destination struct {
	*Receiver
	root        int // a descriptor that needs no right to read the folder
	peer        string
	past        *peerMemory     // of that peer; Receiver.mu guards it
	ownID       *uint32         // see isOwn
	replaceable map[string]bool // what this transfer has stored, or may replace without Force
}

func (r *Receiver) openDestination(peer string) (*destination, error) {
	root, err := unix.Open(r.Dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		if err = unix.Faccessat(root, ".", unix.W_OK|unix.X_OK, 0); err != nil {
			unix.Close(root)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot store files in %q: %w; name a folder that you can write to", r.Dir, err)
	}
	return &destination{Receiver: r, root: root, peer: peer, replaceable: map[string]bool{}}, nil
}

func (d *destination) close() { unix.Close(d.root) }

// shownPath is how the user, or a program, can name what is at a path below the
// destination. It never looks like an option.
func (d *destination) shownPath(below string) string {
	full := filepath.Join(d.Dir, below)
	if slices.Contains(strings.Split(d.Dir, "/"), "..") { // After a symbolic link, tidying that would change its meaning.
		full = strings.TrimRight(d.Dir, "/") + "/" + below
	}
	if strings.HasPrefix(full, "-") {
		return "./" + full
	}
	return full
}

// inFolderOf calls use with the folder that holds a path, and the path's last element.
func (d *destination) inFolderOf(below string, use func(folder int, name string) error) error {
	folder, names := d.root, strings.Split(below, "/")
	for _, name := range names[:len(names)-1] {
		next, err := unix.Openat(folder, name, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(next)
		folder = next
	}
	return use(folder, path.Base(below))
}

// openAt opens a file without following a link, and without waiting for a named pipe.
func openAt(folder int, name string, flags int) (*os.File, error) {
	fd, err := unix.Openat(folder, name, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

func cannotStore(below string, err error) error {
	switch err = cause(err); {
	case err == nil:
		return nil
	case errors.Is(err, unix.EXDEV):
		return fmt.Errorf("%q is on another file system than the receiver's folder; receive into that one", below)
	case errors.Is(err, unix.EFBIG):
		return fmt.Errorf("%q is larger than the receiver's disk allows a file to be; split it", below)
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT):
		return fmt.Errorf("cannot store %q: %w; free some room on the receiver", below, err)
	}
	return fmt.Errorf("cannot store %q: %w; check the receiver's folder", below, err)
}

func (d *destination) makeFolder(e entry) error {
	return cannotStore(e.path, d.inFolderOf(e.path, func(folder int, name string) error {
		if err := unix.Mkdirat(folder, name, e.mode&0o755|0o700); !errors.Is(err, unix.EEXIST) {
			return errors.Join(err, syncFolder(folder))
		}
		return nil
	}))
}

// dateFolders comes last, since storing a file changes its folder's time.
func (d *destination) dateFolders(o *offer) error {
	for _, e := range o.entries {
		if !e.folder {
			continue
		}
		err := d.inFolderOf(e.path, func(folder int, name string) error { return setTime(folder, name, e) })
		if err != nil {
			return cannotStore(e.path, err)
		}
	}
	return nil
}

// setTime leaves out what cannot be set: an unknown time, one that this machine cannot
// express, that of another user's folder, and any on a disk that has no times.
func setTime(folder int, name string, e entry) error {
	modified, err := unix.TimeToTimespec(e.modified)
	if e.modified.IsZero() || errors.Is(err, unix.ERANGE) {
		return nil
	}
	// The time of access is set too, since some FUSE file systems ignore a change of only one.
	err = unix.UtimesNanoAt(folder, name, []unix.Timespec{unix.NsecToTimespec(time.Now().UnixNano()), modified}, unix.AT_SYMLINK_NOFOLLOW)
	if errors.Is(err, os.ErrPermission) || isUnsupported(err) {
		return nil
	}
	return err
}

func syncFolder(folder int) error {
	f, err := openAt(folder, ".", unix.O_RDONLY)
	if errors.Is(err, os.ErrPermission) { // A folder that may be written but not read cannot be synced.
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(syncFile(f), f.Close())
}

func syncFile(f *os.File) error {
	if err := f.Sync(); !isUnsupported(err) {
		return err
	}
	return nil
}

// isUnsupported is true of the errors by which a file system says that it lacks an operation.
func isUnsupported(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINVAL)
}
