package trust

import (
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// CheckHolds returns nil if a certificate of this fleet is neither revoked nor expired.
func (f *Fleet) CheckHolds(c *cert.Certificate, clock Clock) error {
	switch f.Judge(c, clock) {
	case Revoked:
		return fault.New(fault.BadRequest, fmt.Sprintf("the certificate of %q is revoked; ask for a new one", c.Name()))
	case Expired:
		cause := fmt.Sprintf("the certificate of %q expired at %s, and %s; ask for a new one", c.Name(), c.Expires().Format(time.RFC3339), f.DescribeNow(clock))
		return fault.New(fault.BadRequest, cause)
	}
	return nil
}

// Renews reports whether a certificate is to take the place of another of the same device, which
// may be nil. An older certificate does so only if the other is revoked.
func (f *Fleet) Renews(c, other *cert.Certificate) bool {
	if f.revocations.Covers(c) {
		return false
	}
	return other == nil || c.Signed().After(other.Signed()) || f.revocations.Covers(other)
}

// CheckRenewal returns nil if this device may adopt a certificate that a peer has brought. Any
// member can bring one, so the rules make sure that no member can do harm by that.
func (f *Fleet) CheckRenewal(c *cert.Certificate, clock Clock) error {
	if f.Own == nil || c.FleetKey() != f.Key || c.ID() != f.Own.ID() {
		return errNotItsCertificate
	}
	if err := f.CheckHolds(c, clock); err != nil {
		return err
	}
	if !f.Renews(c, f.Own) {
		return fault.New(fault.BadRequest, "this device has that certificate already, or a newer one")
	}
	if clock.Synchronised && cert.IsFuture(c.Signed(), clock.Time) {
		return fault.New(fault.BadRequest, "the certificate is dated "+c.Signed().Format(time.RFC3339)+", which is in the future; sign it again with a correct clock")
	}
	return nil
}
