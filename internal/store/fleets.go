package store

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const (
	// MaxFleets is how many fleets a device can belong to, so that an owner can be replaced
	// without a gap.
	MaxFleets = 2

	// maxLeft is for how many other owners the revocations are kept, in case the device returns.
	maxLeft = 2
)

// Fleets is this device's certificates, and what it has heard of their owners' other devices.
// What it hears counts at once, even on a full disk, and Save stores it. Readers take no lock.
type Fleets struct {
	// Clock may be replaced before any other use.
	Clock func() time.Time

	dir   *Dir
	ownID func() string

	joining  sync.Mutex // held while the certificates are read or stored
	saving   sync.Mutex
	changing sync.Mutex
	list     atomic.Pointer[[]*Fleet] // the most recently joined first
}

// Joined returns the fleets that this device belongs to.
func (fs *Fleets) Joined() []*Fleet {
	return slices.DeleteFunc(slices.Clone(*fs.list.Load()), func(f *Fleet) bool { return f.Own == nil })
}

// Of returns an owner's fleet, which is empty if nothing is known of it.
func (fs *Fleets) Of(owner cert.Owner) *Fleet {
	for _, f := range *fs.list.Load() {
		if f.Owner == owner {
			return f
		}
	}
	return &Fleet{Owner: owner, clock: func() time.Time { return fs.Clock() }}
}

// Member returns the newest certificate of a device that holds. If none does, it returns one
// that does not, with the error of Fleet.Check, or two nils.
func (fs *Fleets) Member(id string) (found *cert.Certificate, problem error) {
	for _, f := range *fs.list.Load() {
		if c := f.Members[id]; c != nil && f.Own != nil {
			if err := f.Check(c); found == nil || err == nil && (problem != nil || c.Signed.After(found.Signed)) {
				found, problem = c, err
			}
		}
	}
	return found, problem
}

// named returns the members whose certificates hold, oldest first.
func (fs *Fleets) named() (list []Peer) {
	for _, f := range fs.Joined() {
		for _, c := range slices.SortedFunc(maps.Values(f.Members), bySigning) {
			if best, problem := fs.Member(c.ID); best == c && problem == nil {
				list = append(list, Peer{ID: c.ID, Label: c.Name, Since: c.Signed.Truncate(time.Second), Allow: c.Allow})
			}
		}
	}
	return list
}

// change edits a copy of an owner's fleet, if this device belongs to it.
func (fs *Fleets) change(owner cert.Owner, edit func(*Fleet)) {
	fs.changing.Lock()
	defer fs.changing.Unlock()
	list := slices.Clone(*fs.list.Load())
	for i, f := range list {
		if f.Owner == owner && f.Own != nil {
			list[i] = new(*f)
			edit(list[i])
			list[i].findLastSigned()
		}
	}
	fs.list.Store(&list)
}

// Meet remembers the certificate that a device has shown.
func (fs *Fleets) Meet(c *cert.Certificate) {
	fs.change(c.Owner, func(f *Fleet) { f.setMember(c.ID, c) })
}

// Forget drops the certificate of a device that has left a fleet.
func (fs *Fleets) Forget(owner cert.Owner, id string) {
	fs.change(owner, func(f *Fleet) { f.setMember(id, nil) })
}

// Revoke adds revocations that the owner has signed, and returns those that were new.
func (fs *Fleets) Revoke(owner cert.Owner, list []cert.Revocation) (added []cert.Revocation, err error) {
	fs.change(owner, func(f *Fleet) { f.Revocations, added, err = f.Revocations.With(list) })
	return added, err
}

// Join makes a certificate this device's. It replaces any that the device has or, with keep,
// only one of the same owner.
func (fs *Fleets) Join(c *cert.Certificate, keep bool) error {
	fs.joining.Lock()
	defer fs.joining.Unlock()
	own := []*cert.Certificate{c}
	for _, f := range fs.Joined() {
		if keep && f.Owner != c.Owner {
			own = append(own, f.Own)
		}
	}
	if err := fs.checkOwn(own); err != nil {
		return fault.New(fault.BadRequest, err.Error())
	}
	switch f := fs.Of(c.Owner); {
	case f.Revocations.Covers(c):
		return fault.New(fault.BadRequest, "the owner has revoked this certificate; ask for a new one")
	case c.ExpiredBy(f.Now()):
		return fault.New(fault.BadRequest, fmt.Sprintf("the certificate expired at %s, and here it is %s; ask for a new one", c.Expires.Format(time.RFC3339), f.Now().UTC().Format(time.RFC3339)))
	}
	return fs.storeOwn(own)
}

// Leave removes this device's certificates.
func (fs *Fleets) Leave() error {
	fs.joining.Lock()
	defer fs.joining.Unlock()
	return fs.storeOwn(nil)
}

func (fs *Fleets) checkOwn(own []*cert.Certificate) error {
	for i, c := range own {
		switch {
		case c.ID != fs.ownID():
			return fmt.Errorf("the certificate %q is for the device %s, and this one is %s; have the owner sign one for this ID", c.Name, c.ID, fs.ownID())
		case slices.ContainsFunc(own[:i], func(other *cert.Certificate) bool { return other.Owner == c.Owner }):
			return errors.New("two certificates have the same owner; keep the newer")
		case i == MaxFleets:
			return fmt.Errorf("a device can belong to %d fleets at once; join without keeping the others", MaxFleets)
		}
	}
	return nil
}

// setOwn makes these the device's certificates. Of other fleets, only the revocations stay.
func (fs *Fleets) setOwn(own []*cert.Certificate) {
	fs.changing.Lock()
	defer fs.changing.Unlock()
	var list []*Fleet
	for _, c := range own {
		f := *fs.Of(c.Owner)
		f.Own, list = c, append(list, &f)
	}
	for _, f := range *fs.list.Load() {
		joined := slices.ContainsFunc(own, func(c *cert.Certificate) bool { return c.Owner == f.Owner })
		if !joined && len(f.Revocations.List()) > 0 && len(list) < len(own)+maxLeft {
			list = append(list, &Fleet{Owner: f.Owner, Revocations: f.Revocations, clock: f.clock})
		}
	}
	for _, f := range list {
		f.findLastSigned()
	}
	fs.list.Store(&list)
}
