package state

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

const (
	peersName = "peers.json"
	maxPeers  = 4096
)

var idPattern = regexp.MustCompile(`^[0-9a-f]{64}$`)

// IsID reports whether s is a whole ID.
func IsID(s string) bool { return idPattern.MatchString(s) }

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

// Has reports whether id is trusted.
func (p *Peers) Has(id string) bool {
	return slices.ContainsFunc(p.List(), func(peer Peer) bool { return peer.ID == id })
}

// Add trusts id. Without a label, one that is already trusted keeps its own.
func (p *Peers) Add(id, label string) error {
	return p.change(func(list []Peer) []Peer {
		i := slices.IndexFunc(list, func(peer Peer) bool { return peer.ID == id })
		if i < 0 {
			return append(list, Peer{id, label, time.Now().UTC().Truncate(time.Second)})
		}
		if label != "" {
			list[i].Label = label
		}
		return list
	})
}

// Remove stops trusting id.
func (p *Peers) Remove(id string) error {
	return p.change(func(list []Peer) []Peer {
		return slices.DeleteFunc(list, func(peer Peer) bool { return peer.ID == id })
	})
}

func (p *Peers) change(edit func([]Peer) []Peer) error {
	p.writing.Lock()
	defer p.writing.Unlock()
	f := peersFile{header{formatVersion}, edit(append([]Peer{}, p.List()...))}
	if len(f.Peers) > maxPeers {
		return fault.New(fault.Limit, fmt.Sprintf("%d peers are paired, which is the limit; unpair some", maxPeers))
	}
	err := f.check()
	if err == nil {
		err = p.dir.write(peersName, &f)
	}
	if err == nil {
		p.list.Store(&f.Peers)
	}
	return err
}
