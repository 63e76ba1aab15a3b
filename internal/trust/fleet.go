package trust

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// maxMembers is how many certificates of one fleet's devices are remembered. One that is
// forgotten is shown again at the next tap.
const maxMembers = 4096

var errNotItsCertificate = errors.New("it has another fleet key, or is another device's")

// A Fleet is what this device knows of the devices under one fleet key. A Fleet is never changed;
// its methods return copies.
type Fleet struct {
	Key cert.FleetKey
	Own *cert.Certificate // nil unless this device belongs to the fleet

	members     map[string]*cert.Certificate // by ID, the latest that each has shown
	revocations cert.Revocations

	// newest is the last-signed certificate that a member has shown. It stays when that member
	// leaves or shows an older one, so that no peer can turn the time back.
	newest *cert.Certificate

	lastSigned time.Time // the latest time at which the fleet key is known to have signed
}

// RestoreFleet returns a fleet from what was stored of it. newest may be nil.
func RestoreFleet(key cert.FleetKey, members []*cert.Certificate, newest *cert.Certificate, revocations cert.Revocations) (*Fleet, error) {
	f := Fleet{Key: key, members: map[string]*cert.Certificate{}, revocations: revocations, newest: newest}
	for _, c := range members {
		if c.FleetKey() != key {
			return nil, errNotItsCertificate
		}
		f.members[c.ID()] = c
	}
	if newest != nil && newest.FleetKey() != key {
		return nil, errNotItsCertificate
	}
	return f.withTime(), nil
}

// Member returns the certificate that a device has shown, or nil.
func (f *Fleet) Member(id string) *cert.Certificate { return f.members[id] }

// Members returns the certificates that devices have shown, oldest first.
func (f *Fleet) Members() []*cert.Certificate {
	return slices.SortedFunc(maps.Values(f.members), bySigning)
}

// Newest returns the last-signed certificate that a member has ever shown, or nil.
func (f *Fleet) Newest() *cert.Certificate { return f.newest }

// Revocations returns those that this device has heard of.
func (f *Fleet) Revocations() cert.Revocations { return f.revocations }

// Now is the clock's time, unless the fleet key has signed at a later one. So on a board that has
// no clock, a certificate expires once the board has seen one that was signed after the expiry.
func (f *Fleet) Now(clock time.Time) time.Time {
	if clock.After(f.lastSigned) {
		return clock
	}
	return f.lastSigned
}

// Judge returns Member, Expired or Revoked for a certificate of this fleet.
func (f *Fleet) Judge(c *cert.Certificate, clock time.Time) Kind {
	switch {
	case f.revocations.Covers(c):
		return Revoked
	case c.ExpiredBy(f.Now(clock)):
		return Expired
	}
	return Member
}

// WithOwn returns the fleet with this device's certificate.
func (f Fleet) WithOwn(c *cert.Certificate) *Fleet {
	f.Own = c
	return f.withTime()
}

// Left returns what is kept of a fleet that this device has left, in case the device returns.
func (f Fleet) Left() *Fleet {
	return Fleet{Key: f.Key, revocations: f.revocations}.withTime()
}

// WithShown returns the fleet with the certificate that a peer has shown. The certificate must be
// of this fleet, and name the ID that the peer has proved.
func (f Fleet) WithShown(c *cert.Certificate, peerID string) (*Fleet, error) {
	if c.FleetKey() != f.Key || c.ID() != peerID {
		return nil, errNotItsCertificate
	}
	f.members = f.membersWithout(peerID)
	if len(f.members) >= maxMembers {
		delete(f.members, f.Members()[0].ID())
	}
	f.members[peerID] = c

	newestCounts := f.newest != nil && !f.revocations.Covers(f.newest)
	isNewest := !newestCounts || c.Signed().After(f.newest.Signed())
	if isNewest && !f.revocations.Covers(c) {
		f.newest = c
	}
	return f.withTime(), nil
}

// Without returns the fleet without the certificate of a device that has left it.
func (f Fleet) Without(id string) *Fleet {
	f.members = f.membersWithout(id)
	return f.withTime()
}

func (f *Fleet) membersWithout(id string) map[string]*cert.Certificate {
	members := make(map[string]*cert.Certificate, len(f.members)+1)
	maps.Copy(members, f.members)
	delete(members, id)
	return members
}

// WithRevocations returns the fleet with more revocations, and those of them that were new.
// With an error, some did not fit.
func (f Fleet) WithRevocations(more []cert.Revocation) (_ *Fleet, added []cert.Revocation, err error) {
	f.revocations, added, err = f.revocations.With(more)
	return f.withTime(), added, err
}

// withTime works out lastSigned. It passes over revoked certificates, so that a certificate from
// a wrong clock can be undone.
func (f Fleet) withTime() *Fleet {
	f.lastSigned = time.Time{}
	note := func(signed time.Time) {
		if signed.After(f.lastSigned) {
			f.lastSigned = signed
		}
	}
	for _, c := range append(slices.Collect(maps.Values(f.members)), f.Own, f.newest) {
		if c != nil && !f.revocations.Covers(c) {
			note(c.Signed())
		}
	}
	for _, r := range f.revocations.List() {
		note(r.Signed)
	}
	return &f
}

func bySigning(a, b *cert.Certificate) int {
	return cmp.Or(a.Signed().Compare(b.Signed()), cmp.Compare(a.ID(), b.ID()))
}
