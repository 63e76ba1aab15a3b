package trust

import (
	"cmp"
	"errors"
	"maps"
	"slices"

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
	evidence    Evidence

	// These two decide nothing about who gets in; see upkeep.go.
	carried  map[string]*cert.Certificate // by ID, for other devices to adopt
	upToDate map[string]bool              // the members that have said that they store the same revocations
}

// A StoredFleet is what a device stores of a Fleet, apart from its own certificate.
type StoredFleet struct {
	Key         cert.FleetKey
	Members     []*cert.Certificate
	Revocations cert.Revocations
	Evidence    Evidence
	Carried     []*cert.Certificate
	UpToDate    []string
}

// Stored returns what must be stored of the fleet, in an order that does not vary.
func (f *Fleet) Stored() StoredFleet {
	return StoredFleet{
		Key:         f.Key,
		Members:     slices.SortedFunc(maps.Values(f.members), bySigning),
		Revocations: f.revocations,
		Evidence:    f.evidence,
		Carried:     slices.SortedFunc(maps.Values(f.carried), bySigning),
		UpToDate:    slices.Sorted(maps.Keys(f.upToDate)),
	}
}

// Restore returns the fleet that was stored.
func (s StoredFleet) Restore() (*Fleet, error) {
	for _, c := range slices.Concat(s.Members, s.Carried, []*cert.Certificate{s.Evidence.Certificate}) {
		if c != nil && c.FleetKey() != s.Key {
			return nil, errNotItsCertificate
		}
	}
	f := &Fleet{Key: s.Key, members: byID(s.Members), revocations: s.Revocations, evidence: s.Evidence, carried: byID(s.Carried)}
	f.upToDate = map[string]bool{}
	for _, id := range s.UpToDate {
		f.upToDate[id] = true
	}
	f.noteRevocations(nil, Clock{}) // An older release keeps its newest certificate even if that is revoked.
	return f, nil
}

func byID(list []*cert.Certificate) map[string]*cert.Certificate {
	certificates := map[string]*cert.Certificate{}
	for _, c := range list {
		certificates[c.ID()] = c
	}
	return certificates
}

// Member returns the certificate that a device has shown, or nil.
func (f *Fleet) Member(id string) *cert.Certificate { return f.members[id] }

// MemberCount is how many devices have shown a certificate.
func (f *Fleet) MemberCount() int { return len(f.members) }

// Revocations returns those that this device has heard of.
func (f *Fleet) Revocations() cert.Revocations { return f.revocations }

// Judge returns Member, Expired or Revoked for a certificate of this fleet.
func (f *Fleet) Judge(c *cert.Certificate, clock Clock) Kind {
	switch {
	case f.revocations.Covers(c):
		return Revoked
	case c.ExpiredBy(f.Now(clock)):
		return Expired
	}
	return Member
}

// WithOwn returns the fleet with this device's certificate.
func (f Fleet) WithOwn(c *cert.Certificate, clock Clock) *Fleet {
	f.Own = c
	f.noteCertificate(c, clock)
	return &f
}

// Left returns what is kept of a fleet that this device has left, in case the device returns.
func (f Fleet) Left() *Fleet {
	return &Fleet{Key: f.Key, revocations: f.revocations, evidence: f.evidence}
}

// WithShown returns the fleet with the certificate that a peer has shown. The certificate must be
// of this fleet, and name the ID that the peer has proved.
func (f Fleet) WithShown(c *cert.Certificate, peerID string, clock Clock) (*Fleet, error) {
	if c.FleetKey() != f.Key || c.ID() != peerID {
		return nil, errNotItsCertificate
	}
	f.members = without(f.members, peerID)
	if len(f.members) >= maxMembers {
		oldest := slices.MinFunc(slices.Collect(maps.Values(f.members)), bySigning)
		f = *f.Without(oldest.ID())
	}
	f.members[peerID] = c
	f.noteCertificate(c, clock)
	f.dropDelivered()
	return &f, nil
}

// Without returns the fleet without the certificate of a device that has left it.
func (f Fleet) Without(id string) *Fleet {
	f.members = without(f.members, id)
	f.upToDate = without(f.upToDate, id)
	return &f
}

// without returns a copy of a map, which is never nil, that lacks one ID.
func without[V bool | *cert.Certificate](byID map[string]V, id string) map[string]V {
	rest := make(map[string]V, len(byID)+1)
	maps.Copy(rest, byID)
	delete(rest, id)
	return rest
}

// WithRevocations returns the fleet with more revocations, and those of them that were new.
// With an error, some did not fit.
func (f Fleet) WithRevocations(more []cert.Revocation, clock Clock) (_ *Fleet, added []cert.Revocation, err error) {
	f.revocations, added, err = f.revocations.With(more)
	f.noteRevocations(more, clock)
	if len(added) > 0 {
		f.upToDate = nil
		f.dropDelivered()
	}
	return &f, added, err
}

func bySigning(a, b *cert.Certificate) int {
	return cmp.Or(a.Signed().Compare(b.Signed()), cmp.Compare(a.ID(), b.ID()))
}
