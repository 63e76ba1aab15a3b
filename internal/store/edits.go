package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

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
	reloaded, problems := s.followEdits()
	before := s.Problems()
	s.problems.Store(&problems)
	return reloaded, slices.DeleteFunc(slices.Clone(problems), func(p string) bool { return slices.Contains(before, p) })
}

func (s *State) followEdits() (reloaded, problems []string) {
	if err := s.followSwap(); err != nil {
		return nil, []string{err.Error()}
	}
	reloads := map[string]func() error{peersName: s.Paired.reload, selfNamedName: s.Paired.reload, CertificateName: s.Fleets.reloadOwn, pairKeysName: s.PairKeys.reload}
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
	return reloaded, problems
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
