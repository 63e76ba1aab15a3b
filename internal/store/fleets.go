package store

import (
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
	// Clock and Synchronised may be replaced before any other use.
	Clock        func() time.Time
	Synchronised func() bool

	dir   *Dir
	ownID func() string

	joining  sync.Mutex // held while the certificates are read or stored
	saving   sync.Mutex
	changing sync.Mutex
	list     atomic.Pointer[[]*trust.Fleet] // the most recently joined first

	saved   atomic.Pointer[[]*trust.Fleet] // the list that the files hold
	problem atomic.Pointer[string]         // why the last Save failed; nil if it did not
}

func (fs *Fleets) clock() trust.Clock {
	return trust.Clock{Time: fs.Clock(), Synchronised: fs.Synchronised()}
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

// Change replaces a fleet by what edit returns, and reports false if that is nil. It does nothing
// if this device does not belong to the fleet.
func (fs *Fleets) Change(key cert.FleetKey, edit func(*trust.Fleet, trust.Clock) *trust.Fleet) bool {
	fs.changing.Lock()
	defer fs.changing.Unlock()
	list := slices.Clone(*fs.list.Load())
	i := slices.IndexFunc(list, func(f *trust.Fleet) bool { return f.Key == key && f.Own != nil })
	if i < 0 {
		return false
	}
	list[i] = edit(list[i], fs.clock())
	if list[i] == nil {
		return false
	}
	fs.list.Store(&list)
	return true
}

// Revoke adds revocations that a fleet key has signed, and returns those that were new.
func (fs *Fleets) Revoke(key cert.FleetKey, list []cert.Revocation) (added []cert.Revocation, err error) {
	fs.Change(key, func(f *trust.Fleet, clock trust.Clock) *trust.Fleet {
		f, added, err = f.WithRevocations(list, clock)
		return f
	})
	return added, err
}

// Adopt makes a renewal this device's certificate in a fleet that the device belongs to already.
func (fs *Fleets) Adopt(c *cert.Certificate) error {
	fs.joining.Lock()
	defer fs.joining.Unlock()
	if err := fs.Of(c.FleetKey()).CheckRenewal(c, fs.clock()); err != nil {
		return err
	}
	if fs.dir.edited(CertificateName) {
		return fault.New(fault.Failed, "cannot store "+CertificateName+", since it was changed while the daemon ran").Advise("nfcsec status says what to do")
	}
	var own []*cert.Certificate
	for _, f := range fs.Joined() {
		if f.Key == c.FleetKey() {
			own = append(own, c)
		} else {
			own = append(own, f.Own)
		}
	}
	return fs.storeOwn(own)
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
	if err := fs.Of(c.FleetKey()).CheckHolds(c, fs.clock()); err != nil {
		return err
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

// setOwn makes these the device's certificates. Of other fleets, only the revocations and the time stay.
func (fs *Fleets) setOwn(own []*cert.Certificate) {
	fs.changing.Lock()
	defer fs.changing.Unlock()
	var list []*trust.Fleet
	for _, c := range own {
		list = append(list, fs.Of(c.FleetKey()).WithOwn(c, fs.clock()))
	}
	for _, f := range *fs.list.Load() {
		worthKeeping := !hasFleet(own, f.Key) && len(f.Revocations().List()) > 0
		if worthKeeping && len(list) < len(own)+maxLeft {
			list = append(list, f.Left())
		}
	}
	fs.list.Store(&list)
}
