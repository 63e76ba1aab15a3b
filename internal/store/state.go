package store

import (
	"crypto/ecdh"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// State is all that a daemon has stored.
type State struct {
	*Dir
	Paired   *Peers
	Fleets   *Fleets
	Lines    *Ports
	PairKeys *PairKeys

	identity atomic.Pointer[identity]

	refreshing sync.Mutex
	problems   atomic.Pointer[[]string]
}

type identity struct {
	key *ecdh.PrivateKey
	id  string
}

// Load opens a state directory, and reads all of it. A certificate or a pair key that cannot be
// used is only one of the Problems, so that a device with no screen can still be reached.
func Load(path string) (*State, error) {
	dir, err := Open(path)
	if err != nil {
		return nil, err
	}
	s := &State{Dir: dir, PairKeys: &PairKeys{dir: dir}}
	if err := s.load(); err != nil {
		dir.Close()
		return nil, err
	}
	s.Refresh()
	s.Fleets.saved.Store(s.Fleets.list.Load()) // Reading fleet.cert has changed nothing that needs a write.
	return s, nil
}

func (s *State) load() error {
	key, err := s.Identity()
	if err != nil {
		return err
	}
	s.identity.Store(&identity{key, ID(key)})
	s.Fleets, err = s.fleets(s.ID)
	if err != nil {
		return err
	}
	s.Paired = &Peers{dir: s.Dir, fleets: s.Fleets}
	if err := s.Paired.reload(); err != nil {
		return err
	}
	s.Lines, err = s.Ports()
	return err
}

// Known returns what is known of other devices now, with the strictest rules. It takes no lock.
func (s *State) Known() trust.Known { return s.Paired.known() }

// Key returns the device's long-term key, which Reset replaces.
func (s *State) Key() *ecdh.PrivateKey { return s.identity.Load().key }

// ID returns the name by which peers know the device.
func (s *State) ID() string { return s.identity.Load().id }

// Reset forgets all trust, and makes a new identity. The identity goes last, so that after a
// power cut no new one has the old one's peers.
func (s *State) Reset() error {
	if err := errors.Join(s.Fleets.clear(), s.Paired.clear(), s.PairKeys.clear()); err != nil {
		return err
	}
	key, err := s.newIdentity()
	if err == nil {
		s.identity.Store(&identity{key, ID(key)})
	}
	return err
}
