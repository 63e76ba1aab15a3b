package trust

import (
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// HasRevoked reports whether a fleet of this device has revoked another device, paired or not.
// The device stays revoked until it shows a later certificate, so it gains nothing by showing none.
func (k Known) HasRevoked(id string) bool {
	return slices.ContainsFunc(k.Fleets, func(fleet *Fleet) bool {
		shown := fleet.Member(id)
		if shown != nil {
			return fleet.Judge(shown, k.Clock) == Revoked
		}
		return slices.ContainsFunc(fleet.Revocations().List(), func(r cert.Revocation) bool { return r.ID == id })
	})
}
