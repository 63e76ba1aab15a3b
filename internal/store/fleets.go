package store

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

const (
	// MaxFleets is how many fleets a device can belong to, so that a fleet key can be replaced
	// without a gap.
	MaxFleets = 2

	// maxLeft is for how many other fleets the revocations are kept, in case the device returns.
	maxLeft = 2
)

// Fleets is this device's certificates, and what it has heard of the other devices in their fleets.
// What it hears counts at once, even on a full disk, and Save stores it. Readers take no lock.
type Fleets struct {
	// Clock may be replaced before any other use.
	Clock func() time.Time

	dir   *Dir
	ownID func() string

	joining  sync.Mutex // held while the certificates are read or stored
	saving   sync.Mutex
	changing sync.Mutex
	list     atomic.Pointer[[]*trust.Fleet] // the most recently joined first
}

// Joined returns the fleets that this device belongs to.
func (fs *Fleets) Joined() []*trust.Fleet {
	return slices.DeleteFunc(slices.Clone(*fs.list.Load()), func(f *trust.Fleet) bool { return f.Own == nil })
}

// Of returns the fleet of a key, which is empty if nothing is known of it.
func (fs *Fleets) Of(key cert.FleetKey) *trust.Fleet {
	for _, f := range *fs.list.Load() {
		if f.Key == key {
			return f
		}
	}
	return &trust.Fleet{Key: key}
}

// Change replaces a fleet by what edit returns, unless that is nil. It does nothing if this device
// does not belong to the fleet.
func (fs *Fleets) Change(key cert.FleetKey, edit func(*trust.Fleet) *trust.Fleet) {
	fs.changing.Lock()
	defer fs.changing.Unlock()
	list := slices.Clone(*fs.list.Load())
	for i, f := range list {
		if f.Key == key && f.Own != nil {
			list[i] = cmp.Or(edit(f), f)
		}
	}
	fs.list.Store(&list)
}

// Revoke adds revocations that a fleet key has signed, and returns those that were new.
func (fs *Fleets) Revoke(key cert.FleetKey, list []cert.Revocation) (added []cert.Revocation, err error) {
	fs.Change(key, func(f *trust.Fleet) *trust.Fleet {
		f, added, err = f.WithRevocations(list)
		return f
	})
	return added, err
}

// Join makes a certificate this device's. It replaces any that the device has or, with keep,
// only one of the same fleet.
func (fs *Fleets) Join(c *cert.Certificate, keep bool) error {
	fs.joining.Lock()
	defer fs.joining.Unlock()
	own := []*cert.Certificate{c}
	for _, f := range fs.Joined() {
		if keep && f.Key != c.FleetKey() {
			own = append(own, f.Own)
		}
	}
	if err := fs.checkOwn(own); err != nil {
		return fault.New(fault.BadRequest, err.Error())
	}
	f, clock := fs.Of(c.FleetKey()), fs.Clock()
	switch f.Judge(c, clock) {
	case trust.Revoked:
		return fault.New(fault.BadRequest, "this certificate is revoked; ask for a new one")
	case trust.Expired:
		expiry, now := c.Expires().Format(time.RFC3339), f.Now(clock).UTC().Format(time.RFC3339)
		return fault.New(fault.BadRequest, fmt.Sprintf("the certificate expired at %s, and here it is %s; ask for a new one", expiry, now))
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
		case c.ID() != fs.ownID():
			return fmt.Errorf("the certificate %q is for the device %s, and this one is %s; have one signed for this ID", c.Name(), c.ID(), fs.ownID())
		case hasFleet(own[:i], c.FleetKey()):
			return errors.New("two certificates have the same fleet key; keep the newer")
		case i == MaxFleets:
			return fmt.Errorf("a device can belong to %d fleets at once; join without keeping the others", MaxFleets)
		}
	}
	return nil
}

func hasFleet(certificates []*cert.Certificate, key cert.FleetKey) bool {
	return slices.ContainsFunc(certificates, func(c *cert.Certificate) bool { return c.FleetKey() == key })
}

// setOwn makes these the device's certificates. Of other fleets, only the revocations stay.
func (fs *Fleets) setOwn(own []*cert.Certificate) {
	fs.changing.Lock()
	defer fs.changing.Unlock()
	var list []*trust.Fleet
	for _, c := range own {
		list = append(list, fs.Of(c.FleetKey()).WithOwn(c))
	}
	for _, f := range *fs.list.Load() {
		worthKeeping := !hasFleet(own, f.Key) && len(f.Revocations().List()) > 0
		if worthKeeping && len(list) < len(own)+maxLeft {
			list = append(list, f.Left())
		}
	}
	fs.list.Store(&list)
}
