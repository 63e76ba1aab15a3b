package state

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

const (
	peersName = "peers.json"
	maxPeers  = 4096
)

// A Peer is a device that this one trusts.
type Peer struct {
	ID    string    `json:"id"`
	Label string    `json:"label"`
	Since time.Time `json:"since"`
}

type peersFile struct {
	header
	Peers []Peer `json:"peers"`
}

func (f *peersFile) check() error {
	if f.Peers == nil || slices.ContainsFunc(f.Peers, func(p Peer) bool { return !IsID(p.ID) }) {
		return errors.New("the list is missing, or has a bad ID")
	}
	return nil
}

// Peers is the stored list of trusted devices. A change counts only once it is
// on disk, and readers never wait for that.
type Peers struct {
	dir     *Dir
	writing sync.Mutex
	list    atomic.Pointer[[]Peer]
}

// Peers reads the list, which is empty at first.
func (d *Dir) Peers() (*Peers, error) {
	var f peersFile
	if err := d.read(peersName, &f, "pair every peer again"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	p := &Peers{dir: d}
	p.list.Store(&f.Peers)
	return p, nil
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

// Add trusts id. A label that the user chose replaces any that the device has, and
// must be free. Otherwise a device without a label gets one made from the suggestion.
func (p *Peers) Add(id, chosen, suggestion string) error {
	return p.change(func(list []Peer) ([]Peer, error) {
		i := indexOf(list, id)
		if i < 0 {
			i, list = len(list), append(list, Peer{ID: id, Since: time.Now().UTC().Truncate(time.Second)})
		}
		switch {
		case chosen != "":
			list[i].Label = strings.TrimSpace(chosen)
			return list, checkLabel(list, id, chosen)
		case list[i].Label == "":
			list[i].Label = freeLabel(list, id, suggestion)
		}
		return list, nil
	})
}

// SetLabel changes the label of a trusted device.
func (p *Peers) SetLabel(id, label string) error {
	return p.change(func(list []Peer) ([]Peer, error) {
		i := indexOf(list, id)
		if i < 0 {
			return nil, fault.Quoting(fault.NotPaired, "%q is not paired; nfcsec peers lists those that are", id)
		}
		list[i].Label = strings.TrimSpace(label)
		return list, checkLabel(list, id, label)
	})
}

// Remove stops trusting id.
func (p *Peers) Remove(id string) error {
	return p.change(func(list []Peer) ([]Peer, error) {
		return slices.DeleteFunc(list, func(peer Peer) bool { return peer.ID == id }), nil
	})
}

func (p *Peers) change(edit func([]Peer) ([]Peer, error)) error {
	p.writing.Lock()
	defer p.writing.Unlock()
	list, err := edit(append([]Peer{}, p.List()...))
	if err != nil {
		return err
	}
	f := peersFile{header{formatVersion}, list}
	if len(f.Peers) > maxPeers {
		return fault.New(fault.Limit, fmt.Sprintf("%d peers are paired, which is the limit; unpair some", maxPeers))
	}
	err = f.check()
	if err == nil {
		err = p.dir.write(peersName, &f)
	}
	if err == nil {
		p.list.Store(&f.Peers)
	}
	return err
}
