package store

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

// A Fleet is what this device knows of one owner's devices. It is never changed.
type Fleet struct {
	Owner       cert.Owner
	Own         *cert.Certificate            // nil unless this device belongs to the fleet
	Members     map[string]*cert.Certificate // by ID, the latest that each has shown
	Revocations cert.Revocations

	// newest is the last-signed certificate that a member has shown. It stays when that member
	// leaves or shows an older one, so that no peer can turn the time back.
	newest *cert.Certificate

	lastSigned time.Time // the newest time that the owner is known to have signed
	clock      func() time.Time
}

// The errors of Check.
var (
	ErrRevoked = errors.New("revoked")
	ErrExpired = errors.New("expired")
)

// Now is the clock's time, unless the owner has signed a later one. So on a board that has no
// clock, a certificate expires once the board has seen one that was signed after that.
func (f *Fleet) Now() time.Time {
	if now := f.clock(); now.After(f.lastSigned) {
		return now
	}
	return f.lastSigned
}

// Check returns nil if a certificate of this owner holds.
func (f *Fleet) Check(c *cert.Certificate) error {
	switch {
	case f.Revocations.Covers(c):
		return ErrRevoked
	case c.ExpiredBy(f.Now()):
		return ErrExpired
	}
	return nil
}

// findLastSigned passes over revoked certificates, so that one from a wrong clock can be undone.
func (f *Fleet) findLastSigned() {
	times := []time.Time{{}}
	for _, c := range append(slices.Collect(maps.Values(f.Members)), f.Own, f.newest) {
		if c != nil && !f.Revocations.Covers(c) {
			times = append(times, c.Signed)
		}
	}
	for _, r := range f.Revocations.List() {
		times = append(times, r.Signed)
	}
	f.lastSigned = slices.MaxFunc(times, time.Time.Compare)
}

// setMember stores a device's certificate, or with nil forgets it.
func (f *Fleet) setMember(id string, c *cert.Certificate) {
	members := map[string]*cert.Certificate{}
	maps.Copy(members, f.Members)
	if delete(members, id); c != nil {
		if len(members) >= maxMembers {
			delete(members, slices.MinFunc(slices.Collect(maps.Values(members)), bySigning).ID)
		}
		members[id] = c
		f.keepIfNewest(c)
	}
	f.Members = members
}

func (f *Fleet) keepIfNewest(c *cert.Certificate) {
	if !f.Revocations.Covers(c) && (f.newest == nil || f.Revocations.Covers(f.newest) || c.Signed.After(f.newest.Signed)) {
		f.newest = c
	}
}

func bySigning(a, b *cert.Certificate) int {
	return cmp.Or(a.Signed.Compare(b.Signed), cmp.Compare(a.ID, b.ID))
}
