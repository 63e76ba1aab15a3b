package store

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

const (
	peersName = "peers.json"
	maxPeers  = 4096

	// versionWithRights is written only if a peer has a list, so that an older release, which
	// would grant it everything, refuses the file. Any other file stays readable by those.
	versionWithRights = 2
)

type peersFile struct {
	header
	Peers []trust.Pairing `json:"peers"`
}

func (f *peersFile) check() error {
	if f.Peers == nil || slices.ContainsFunc(f.Peers, func(p trust.Pairing) bool { return !names.IsID(p.ID) }) {
		return errors.New("the list is missing, or has a bad ID")
	}
	for i, p := range f.Peers {
		list, err := allow.Parse(string(p.Rights()))
		if err != nil {
			return fmt.Errorf("the list of %s is bad (%w)", p.ID, err)
		}
		if list == allow.All {
			list = ""
		}
		f.Peers[i].Allow = list
	}
	return nil
}

func (*peersFile) newest() int { return versionWithRights }

// Peers is the stored list of paired devices. A change counts only once it is
// on disk, and readers never wait for that.
type Peers struct {
	dir    *Dir
	fleets *Fleets // no label may take the name of a member

	writing   sync.Mutex
	selfNamed map[string]string // as in the file; guarded by writing
	pairings  atomic.Pointer[trust.Pairings]
}

func (p *Peers) reload() error {
	p.writing.Lock()
	defer p.writing.Unlock()
	var f peersFile
	err := p.dir.read(peersName, &f, "pair every peer again")
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if err := p.readSelfNamed(f.Peers); err != nil {
		return err
	}
	p.set(f.Peers)
	return nil
}

func (p *Peers) set(list []trust.Pairing) { p.pairings.Store(new(trust.NewPairings(list))) }

// known returns what is known of other devices now, with the strictest rules.
func (p *Peers) known() trust.Known {
	return trust.Known{Pairings: *p.pairings.Load(), Fleets: p.fleets.Joined(), Clock: p.fleets.clock()}
}

// List returns the pairings, oldest first. The caller must not change the list.
func (p *Peers) List() []trust.Pairing { return p.pairings.Load().List() }

// Has reports whether a device is paired.
func (p *Peers) Has(id string) bool {
	_, paired := p.pairings.Load().Get(id)
	return paired
}

// Add pairs a device.
func (p *Peers) Add(id string, t trust.Terms) error {
	return p.change(func(k trust.Known) ([]trust.Pairing, error) { return k.Pair(id, t) })
}

// CanAdd returns the error that Add would, the disk's included, and changes nothing.
func (p *Peers) CanAdd(id string, t trust.Terms) error {
	list, err := p.known().Pair(id, t)
	if err != nil {
		return err
	}
	f, err := p.fileFor(list)
	if err != nil {
		return err
	}
	return p.dir.rehearse(peersName, f)
}

// Amend changes the terms of a paired device.
func (p *Peers) Amend(id string, t trust.Terms) error {
	return p.change(func(k trust.Known) ([]trust.Pairing, error) { return k.Amend(id, t) })
}

// Remove unpairs a device.
func (p *Peers) Remove(id string) error {
	return p.change(func(k trust.Known) ([]trust.Pairing, error) {
		list := append([]trust.Pairing{}, k.Pairings.List()...)
		return slices.DeleteFunc(list, func(pairing trust.Pairing) bool { return pairing.ID == id }), nil
	})
}

// change stores the list that edit returns.
func (p *Peers) change(edit func(trust.Known) ([]trust.Pairing, error)) error {
	p.writing.Lock()
	defer p.writing.Unlock()
	list, err := edit(p.known())
	if err != nil {
		return err
	}
	f, err := p.fileFor(list)
	if err != nil {
		return err
	}
	if err := p.writeSelfNamed(list); err != nil {
		return err
	}
	if err := p.dir.write(peersName, f); err != nil {
		return err
	}
	p.set(f.Peers)
	return nil
}

// fileFor returns the file for the next list. A list that was edited to be over the limit may
// change and shrink, but not grow.
func (p *Peers) fileFor(list []trust.Pairing) (*peersFile, error) {
	paired := len(p.List())
	if len(list) > max(maxPeers, paired) {
		return nil, fault.New(fault.Limit, fmt.Sprintf("%d peers are paired, and the limit is %d; unpair some", paired, maxPeers))
	}
	f := &peersFile{header{formatVersion}, list}
	if slices.ContainsFunc(list, func(p trust.Pairing) bool { return p.Rights() != allow.All }) {
		f.Version = versionWithRights
	}
	return f, f.check()
}

func (p *Peers) clear() error {
	p.writing.Lock()
	defer p.writing.Unlock()
	if err := p.dir.replace(peersName, nil); err != nil {
		return err
	}
	p.set(nil)
	p.selfNamed = nil
	return p.dir.replace(selfNamedName, nil)
}
