//go:build linux

package files

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/sys/unix"
)

// A plan says what is to be done for an entry.
type plan struct {
	entry
	equal   bool   // the file is there already
	partial string // the name of the partial file that can be resumed; empty if there can be none
	start   int64  // how many bytes need not be sent
}

// plan checks a whole offer before anything is stored. Only in a batch can the sender
// leave out bytes.
func (d *destination) plan(o *offer, batch bool) (plans []plan, err error) {
	if err := d.checkNames(o); err != nil {
		return nil, err
	}
	var needed int64
	for _, e := range o.entries {
		p := plan{entry: e}
		if p.equal, err = d.admit(e); err != nil {
			return nil, err
		}
		switch {
		case !batch || e.folder:
		case p.equal:
			p.start = e.size
		case d.peer != "":
			p.partial = resumableName(d.peer, e)
			p.start = d.resumableSize(p.partial, e)
		}
		if plans = append(plans, p); !p.equal {
			needed += e.size - p.start
		}
	}
	if !d.hasRoom(needed) {
		d.dropPartialsExcept(plans)
	}
	if !d.hasRoom(needed) {
		return nil, fmt.Errorf("there is no room for the %d bytes of %q; free some", needed, o.title())
	}
	return plans, nil
}

func (d *destination) hasRoom(size int64) bool {
	var fs unix.Statfs_t
	return unix.Fstatfs(d.root, &fs) != nil || fs.Blocks == 0 || uint64(size) <= fs.Bavail*uint64(fs.Bsize)
}

// mayReplace reports whether a file that exists may be replaced.
func (d *destination) mayReplace(below string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.Force || d.past.rejected[below]
}

func errExists(name string) error {
	return fmt.Errorf("%q exists; move it away, or use nfcsec receive --force", name)
}

// admit refuses an entry that cannot be stored, and reports whether it is there already.
func (d *destination) admit(e entry) (equal bool, err error) {
	if strings.HasPrefix(e.path, ".") && !d.Force { // A hidden file could be a shell's start-up file.
		return false, fmt.Errorf("%q would be hidden; rename it, or use nfcsec receive --force", e.path)
	}
	var old unix.Stat_t
	err = d.inFolderOf(e.path, func(folder int, name string) error {
		err := unix.Fstatat(folder, name, &old, unix.AT_SYMLINK_NOFOLLOW)
		equal = err == nil && old.Mode&unix.S_IFMT == unix.S_IFREG && old.Size == e.size && hasHash(folder, name, e.hash)
		return err
	})
	if errors.Is(err, unix.ENOENT) {
		return false, nil
	} else if err != nil {
		return false, cannotStore(e.path, err)
	}
	if err := checkSameKind(e, old); err != nil || e.folder {
		return false, err
	}
	switch {
	case equal:
		d.replaceable[e.path] = d.mayReplace(e.path)
		return true, nil
	case !d.mayReplace(e.path):
		return false, errExists(e.path)
	}
	return false, d.checkCanKeepOwner(e.path, old)
}

// checkSameKind refuses to put a file or a folder in the place of anything else.
func checkSameKind(e entry, old unix.Stat_t) error {
	is := "a special file"
	switch kind := old.Mode & unix.S_IFMT; {
	case kind == unix.S_IFDIR && e.folder, kind == unix.S_IFREG && !e.folder:
		return nil
	case kind == unix.S_IFDIR:
		is = "a folder"
	case kind == unix.S_IFREG:
		is = "a file"
	case kind == unix.S_IFLNK:
		is = "a symbolic link"
	}
	return fmt.Errorf("%q is %s on the receiver; move it away, or send under another name", e.path, is)
}

func hasHash(folder int, name string, want []byte) bool {
	if want == nil {
		return false
	}
	f, err := openAt(folder, name, unix.O_RDONLY)
	if err != nil {
		return false
	}
	defer f.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, f)
	return err == nil && bytes.Equal(hash.Sum(nil), want)
}
