package store

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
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

// A Peer is a device that this one trusts.
type Peer struct {
	ID    string     `json:"id"`
	Label string     `json:"label"`
	Since time.Time  `json:"since"`
	Allow allow.List `json:"allow,omitempty"` // empty for all
}

// Rights returns the services that the peer may open.
func (p Peer) Rights() allow.List { return cmp.Or(p.Allow, allow.All) }

// Terms are what a pairing gives a device. A field that is empty leaves what it has.
type Terms struct {
	Label      string // chosen by the user, and so it must be free
	Suggestion string // the device's own name, from which a label is made if it has none
	Allow      allow.List
}

type peersFile struct {
	header
	Peers []Peer `json:"peers"`
}

func (f *peersFile) check() error {
	if f.Peers == nil || slices.ContainsFunc(f.Peers, func(p Peer) bool { return !names.IsID(p.ID) }) {
		return errors.New("the list is missing, or has a bad ID")
	}
	for i, p := range f.Peers {
		list, err := allow.Parse(string(p.Rights()))
		if err != nil {
			return fmt.Errorf("the list of %s is bad (%w)", p.ID, err)
		}
		if f.Peers[i].Allow = list; list == allow.All {
			f.Peers[i].Allow = ""
		}
	}
	return nil
}

func (*peersFile) newest() int { return versionWithRights }

// Peers is the stored list of trusted devices. A change counts only once it is
// on disk, and readers never wait for that.
type Peers struct {
	dir     *Dir
	writing sync.Mutex
	list    atomic.Pointer[[]Peer]
	members func() []Peer // those of the fleets, whose names no label may take
}

// Peers reads the list, which is empty at first.
func (d *Dir) Peers() (*Peers, error) {
	p := &Peers{dir: d, members: func() []Peer { return nil }}
	return p, p.reload()
}

func (p *Peers) reload() error {
	p.writing.Lock()
	defer p.writing.Unlock()
	var f peersFile
	if err := p.dir.read(peersName, &f, "pair every peer again"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	p.list.Store(&f.Peers)
	return nil
}

// List returns the peers, oldest first. The caller must not change it.
func (p *Peers) List() []Peer { return *p.list.Load() }

// Get returns the entry of a trusted device.
func (p *Peers) Get(id string) (Peer, bool) {
	list := p.List()
	if i := indexOf(list, id); i >= 0 {
		return list[i], true
	}
	return Peer{}, false
}

// Has reports whether id is trusted.
func (p *Peers) Has(id string) bool { return indexOf(p.List(), id) >= 0 }

func indexOf(list []Peer, id string) int {
	return slices.IndexFunc(list, func(peer Peer) bool { return peer.ID == id })
}

// An edit returns the list as it is to be. It may change the one that it is given.
type edit func([]Peer) ([]Peer, error)

// Add trusts id.
func (p *Peers) Add(id string, t Terms) error { return p.change(p.adding(id, t)) }

// CanAdd returns the error that Add would, the disk's included, and changes nothing.
func (p *Peers) CanAdd(id string, t Terms) error {
	f, err := p.edited(p.adding(id, t))
	if err != nil {
		return err
	}
	return p.dir.rehearse(peersName, f)
}

func (p *Peers) adding(id string, t Terms) edit {
	return func(list []Peer) ([]Peer, error) {
		if indexOf(list, id) < 0 {
			list = append(list, Peer{ID: id, Since: time.Now().UTC().Truncate(time.Second)})
		}
		return p.amending(id, t)(list)
	}
}

// Amend changes the terms of a trusted device.
func (p *Peers) Amend(id string, t Terms) error { return p.change(p.amending(id, t)) }

func (p *Peers) amending(id string, t Terms) edit {
	return func(list []Peer) ([]Peer, error) {
		i := indexOf(list, id)
		if i < 0 {
			return nil, fault.Quoting(fault.NotPaired, "%q is not paired; nfcsec peers lists those that are", id)
		}
		list[i].Allow = cmp.Or(t.Allow, list[i].Allow)
		switch {
		case t.Label != "":
			list[i].Label = strings.TrimSpace(t.Label)
			return list, checkLabel(p.withMembers(list), id, t.Label)
		case list[i].Label == "":
			list[i].Label = freeLabel(p.withMembers(list), id, t.Suggestion)
		}
		return list, nil
	}
}

// withMembers adds the members of the fleets that are not in the list.
func (p *Peers) withMembers(list []Peer) []Peer {
	return slices.Concat(list, slices.DeleteFunc(p.members(), func(m Peer) bool { return indexOf(list, m.ID) >= 0 }))
}

// Remove stops trusting id.
func (p *Peers) Remove(id string) error {
	return p.change(func(list []Peer) ([]Peer, error) {
		return slices.DeleteFunc(list, func(peer Peer) bool { return peer.ID == id }), nil
	})
}

func (p *Peers) change(e edit) error {
	p.writing.Lock()
	defer p.writing.Unlock()
	f, err := p.edited(e)
	if err == nil {
		err = p.dir.write(peersName, f)
	}
	if err == nil {
		p.list.Store(&f.Peers)
	}
	return err
}

// edited returns the file as it would be after an edit.
func (p *Peers) edited(e edit) (*peersFile, error) {
	list, err := e(append([]Peer{}, p.List()...))
	if err != nil {
		return nil, err
	}
	if len(list) > maxPeers {
		return nil, fault.New(fault.Limit, fmt.Sprintf("%d peers are paired, which is the limit; unpair some", maxPeers))
	}
	f := &peersFile{header{formatVersion}, list}
	if slices.ContainsFunc(list, func(p Peer) bool { return p.Rights() != allow.All }) {
		f.Version = versionWithRights
	}
	return f, f.check()
}

func (p *Peers) clear() error {
	p.writing.Lock()
	defer p.writing.Unlock()
	err := p.dir.replace(peersName, nil)
	if err == nil {
		p.list.Store(new([]Peer))
	}
	return err
}
