package store

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// settleTime is how long the directory must be quiet before it is read, since an editor may
// remove a file before it writes the new one.
const settleTime = 200 * time.Millisecond

// A contentHash is zero for a missing file.
type contentHash [sha256.Size]byte

// editedLocked reports whether a file is not as it was last read or written.
func (d *Dir) editedLocked(name string) bool {
	raw, _, err := d.readFile(name)
	defer clear(raw)
	if errors.Is(err, os.ErrNotExist) {
		return d.known[name] != contentHash{}
	}
	return err != nil || d.known[name] != sha256.Sum256(raw)
}

func (d *Dir) edited(name string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.editedLocked(name)
}

// Refresh takes in what others have written to the files that people edit, and returns their
// names. Any other change, and any file that cannot be used, becomes one of the Problems. It
// also returns those that are new.
func (s *State) Refresh() (reloaded, newProblems []string) {
	s.refreshing.Lock()
	defer s.refreshing.Unlock()
	reloads := map[string]func() error{peersName: s.Paired.reload, selfNamedName: s.Paired.reload, CertificateName: s.Fleets.reloadOwn, pairKeysName: s.PairKeys.reload}
	problems := []string{}
	for _, name := range []string{identityName, peersName, selfNamedName, CertificateName, fleetName, notesName, portsName, pairKeysName} {
		if !s.edited(name) {
			continue
		}
		if reload := reloads[name]; reload == nil {
			problems = append(problems, fmt.Sprintf("%q was changed while the daemon ran, and is neither used nor written; restart nfcsecd", filepath.Join(s.path, name)))
		} else if err := reload(); err != nil {
			problems = append(problems, err.Error())
		} else {
			reloaded = append(reloaded, name)
		}
	}
	before := s.Problems()
	s.problems.Store(&problems)
	return reloaded, slices.DeleteFunc(slices.Clone(problems), func(p string) bool { return slices.Contains(before, p) })
}

// Problems says which files the daemon is not following or cannot write, and what to do about each.
func (s *State) Problems() []string {
	var list []string
	if edits := s.problems.Load(); edits != nil {
		list = slices.Clone(*edits)
	}
	if unsaved := s.Fleets.problem.Load(); unsaved != nil {
		list = append(list, *unsaved)
	}
	return list
}

// Watch calls changed at its start and after each change in the directory, until ctx ends.
func (d *Dir) Watch(ctx context.Context, changed func()) error {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return err
	}
	events := os.NewFile(uintptr(fd), "inotify")
	defer events.Close()
	if _, err := unix.InotifyAddWatch(fd, d.path, unix.IN_CLOSE_WRITE|unix.IN_MOVE|unix.IN_CREATE|unix.IN_DELETE|unix.IN_ATTRIB); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { events.Close() })()
	changed()
	for buf := make([]byte, 4096); ctx.Err() == nil; {
		switch _, err := events.Read(buf); {
		case err == nil:
			_ = events.SetReadDeadline(time.Now().Add(settleTime))
		case errors.Is(err, os.ErrDeadlineExceeded):
			_ = events.SetReadDeadline(time.Time{})
			changed()
		case ctx.Err() == nil:
			return err
		}
	}
	return nil
}
