package trust

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// This file has what a device carries to others, and whom it has yet to reach.

// MaxCarried is for how many devices of one fleet a certificate can be carried.
const MaxCarried = 4096

// Carried returns the certificate that waits for a device to adopt it, or nil.
func (f *Fleet) Carried(id string) *cert.Certificate { return f.carried[id] }

// WithCarried returns the fleet with a certificate for another device to adopt. It returns two
// nils if the device is known to have that certificate or a newer one, or a newer one is carried.
func (f Fleet) WithCarried(c *cert.Certificate, clock Clock) (*Fleet, error) {
	if c.FleetKey() != f.Key {
		return nil, errNotItsCertificate
	}
	if !f.Renews(c, f.members[c.ID()]) || !f.Renews(c, f.carried[c.ID()]) {
		return nil, nil
	}
	if f.Judge(c, clock) != Member {
		return nil, nil
	}
	f.carried = without(f.carried, c.ID())
	maps.DeleteFunc(f.carried, func(_ string, other *cert.Certificate) bool { return f.Judge(other, clock) != Member })
	if len(f.carried) >= MaxCarried {
		cause := fmt.Sprintf("this device carries %d certificates, which is the limit; deliver some first", MaxCarried)
		return nil, fault.New(fault.Limit, cause)
	}
	f.carried[c.ID()] = c
	return &f, nil
}

// dropDelivered forgets the carried certificates that are revoked or no longer needed. It changes
// f, which must be a copy that nobody else has yet.
func (f *Fleet) dropDelivered() {
	f.carried = maps.Clone(f.carried)
	maps.DeleteFunc(f.carried, func(id string, c *cert.Certificate) bool { return !f.Renews(c, f.members[id]) })
}

// WithUpToDate returns the fleet with a member's word on whether it stores the same revocations,
// or nil if that is no news.
func (f Fleet) WithUpToDate(id string, upToDate bool) *Fleet {
	if f.members[id] == nil || f.upToDate[id] == upToDate {
		return nil
	}
	f.upToDate = without(f.upToDate, id)
	if upToDate {
		f.upToDate[id] = true
	}
	return &f
}

// Due lists the devices of a fleet that someone should touch, each by a certificate.
type Due struct {
	Revocations []*cert.Certificate // they may lack a revocation that this device has
	Renewals    []*cert.Certificate // the certificates that this device carries for them
	Expiring    []*cert.Certificate // their certificates have expired, or soon will
}

// Due covers the devices that this one has met or carries a certificate for, unless they are
// revoked. Each list is in the order of signing.
func (f *Fleet) Due(clock Clock) Due {
	var due Due
	devices := maps.Clone(f.carried)
	if devices == nil {
		devices = map[string]*cert.Certificate{}
	}
	for id, c := range f.members {
		if !f.revocations.Covers(c) {
			devices[id] = c
		}
	}
	for _, c := range slices.SortedFunc(maps.Values(devices), bySigning) {
		if len(f.revocations.List()) > 0 && !f.upToDate[c.ID()] {
			due.Revocations = append(due.Revocations, c)
		}
		if carried := f.carried[c.ID()]; carried != nil && f.Judge(carried, clock) == Member {
			due.Renewals = append(due.Renewals, carried)
		}
		if f.ExpiresSoon(c, clock) {
			due.Expiring = append(due.Expiring, c)
		}
	}
	return due
}

// ExpiresSoon reports whether a certificate has expired, or is in the last quarter of its life.
// That quarter counts as at least a day, and at most 30.
func (f *Fleet) ExpiresSoon(c *cert.Certificate, clock Clock) bool {
	const day = 24 * time.Hour
	notice := min(max(c.Expires().Sub(c.Signed())/4, day), 30*day)
	return c.ExpiredBy(f.Now(clock).Add(notice))
}
