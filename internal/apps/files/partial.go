//go:build linux

package files

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A partial file holds what has arrived of a file. It lies at the top of the destination,
// only its owner can read it, and it is locked while a receiver writes it.
const (
	maxPartials   = 8
	maxPartialAge = 7 * 24 * time.Hour
)

// pathPrefix starts the name of every resumable partial file for a path.
func pathPrefix(below string) string {
	return fmt.Sprintf("%s%.6x-", partialPrefix, sha256.Sum256([]byte(below)))
}

// resumableName is the same only for the same peer, path and content.
func resumableName(peer string, e entry) string {
	return fmt.Sprintf("%s%.16x%s", pathPrefix(e.path), sha256.Sum256(slices.Concat(e.hash, []byte(peer))), partialSuffix)
}

var errPartialInUse = errors.New("its partial file is in use by another receiver, or is another user's")

// lockPartial opens a partial file of this user that nobody else is using. In a shared
// folder, anyone could have put something else under its name.
func (d *destination) lockPartial(name string, flags int) (*os.File, os.FileInfo, error) {
	f, err := openAt(d.root, name, unix.O_RDWR|flags)
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && flags&unix.O_EXCL == 0 && !d.isOwnFile(info) || errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		err = errPartialInUse
	}
	if err != nil {
		f.Close()
		return nil, nil, err
	}
	return f, info, nil
}

func (d *destination) isOwnFile(info os.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && info.Mode().IsRegular() && stat.Nlink <= 1 && d.isOwn(stat.Uid)
}

// isOwn reports whether this user's files have that owner here. Some disks show one owner for
// all files, so that is found out by making one.
func (d *destination) isOwn(uid uint32) bool {
	if int(uid) == os.Geteuid() {
		return true
	}
	if d.ownID == nil {
		var stat unix.Stat_t
		name := randomPartialName()
		f, err := openAt(d.root, name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
		if err != nil {
			return false
		}
		err = errors.Join(unix.Fstat(int(f.Fd()), &stat), f.Close(), unix.Unlinkat(d.root, name, 0))
		if err != nil {
			return false
		}
		d.ownID = &stat.Uid
	}
	return uid == *d.ownID
}

func randomPartialName() string { return partialPrefix + strings.ToLower(rand.Text()) + partialSuffix }

// resumableSize returns how much of e an earlier transfer has left.
func (d *destination) resumableSize(name string, e entry) int64 {
	d.partials.Lock()
	defer d.partials.Unlock()
	f, info, err := d.lockPartial(name, 0)
	if err != nil {
		return 0
	}
	defer f.Close()
	if info.Size() > e.size {
		return 0
	}
	return info.Size()
}

// openPartial returns the file to write, which has p.start bytes.
func (d *destination) openPartial(p plan) (*os.File, error) {
	d.partials.Lock()
	defer d.partials.Unlock()
	if p.start > 0 {
		f, _, err := d.lockPartial(p.partial, 0)
		if errors.Is(err, unix.ENOENT) {
			return nil, fmt.Errorf("what had arrived of %q was removed meanwhile; send it again", p.path)
		}
		return f, cannotStore(p.path, err)
	}
	if p.partial != "" {
		d.removePartial(p.partial)
		if f, _, err := d.lockPartial(p.partial, unix.O_CREAT|unix.O_EXCL); !errors.Is(err, unix.EEXIST) {
			return f, cannotStore(p.path, err)
		}
	}
	f, _, err := d.lockPartial(randomPartialName(), unix.O_CREAT|unix.O_EXCL)
	return f, cannotStore(p.path, err)
}

func (d *destination) removePartial(name string) (removed bool) {
	f, _, err := d.lockPartial(name, 0)
	if err != nil {
		return false
	}
	defer f.Close()
	return unix.Unlinkat(d.root, name, 0) == nil
}

// idlePartials lists this user's partial files that are not being written, newest first.
func (d *destination) idlePartials() (list []os.FileInfo) {
	names, _ := listFolder(d.root) // What cannot be listed cannot be cleared.
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return !isPartialName(name) }) {
		if f, info, err := d.lockPartial(name, 0); err == nil {
			f.Close()
			list = append(list, info)
		}
	}
	slices.SortFunc(list, func(a, b os.FileInfo) int {
		return cmp.Or(b.ModTime().Compare(a.ModTime()), cmp.Compare(a.Name(), b.Name()))
	})
	return list
}

func (d *destination) drop(partial os.FileInfo, why string) {
	if d.removePartial(partial.Name()) {
		d.Notice(fmt.Sprintf("removed the unfinished file %q, %s", d.shownPath(partial.Name()), why))
	}
}

func (d *destination) dropPartialsExcept(plans []plan) {
	d.partials.Lock()
	defer d.partials.Unlock()
	for _, partial := range d.idlePartials() {
		if !slices.ContainsFunc(plans, func(p plan) bool { return p.partial == partial.Name() }) {
			d.drop(partial, "to make room")
		}
	}
}

// sweep removes the partial files that are of no more use, and reports the others.
func (d *destination) sweep() {
	d.partials.Lock()
	defer d.partials.Unlock()
	stored := map[string]bool{}
	for below := range d.replaceable {
		stored[pathPrefix(below)] = true
	}
	kept := 0
	for _, partial := range d.idlePartials() {
		switch prefix := partial.Name()[:min(len(pathPrefix("")), len(partial.Name()))]; {
		case stored[prefix]:
			d.drop(partial, "since the file has now arrived")
		case time.Since(partial.ModTime()) > maxPartialAge:
			d.drop(partial, "which was over 7 days old")
		case kept == maxPartials:
			d.drop(partial, fmt.Sprintf("since only %d are kept", maxPartials))
		case !strings.HasSuffix(prefix, "-"):
			d.Notice(fmt.Sprintf("the unfinished file %q cannot be resumed; it is removed after 7 days", d.shownPath(partial.Name())))
			kept++
		default:
			d.Notice(fmt.Sprintf("the unfinished file %q holds %d bytes; the same send goes on from there, within 7 days", d.shownPath(partial.Name()), partial.Size()))
			kept++
		}
	}
}
