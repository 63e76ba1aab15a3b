package trust

import (
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// Known is all that a device knows of others at one moment. The zero Known trusts nobody.
type Known struct {
	Pairings Pairings
	Fleets   []*Fleet // those that this device belongs to
	Clock    Clock
	Rules    Rules
}

// A Standing is what a device is to this one.
type Standing struct {
	ID   string
	Kind Kind

	// Label, Allow and Since are set only for a trusted device.
	Label string
	Allow allow.List
	Since time.Time

	// Certificate is set for a Member, and for a device that is Expired or Revoked.
	Certificate *cert.Certificate
}

// A Kind is the source of a Standing.
type Kind uint8

// The kinds.
const (
	Stranger Kind = iota
	Paired        // a user has stored its ID here
	Member        // it has shown a certificate that holds
	Expired
	Revoked
)

// Trusted reports whether the device counts as paired.
func (s Standing) Trusted() bool { return s.Kind == Paired || s.Kind == Member }

// Standing says what a device is to this one. A pairing wins over a certificate.
func (k Known) Standing(id string) Standing {
	pairing, paired := k.Pairings.Get(id)
	if !paired {
		return k.byCertificate(id)
	}
	return Standing{ID: id, Kind: Paired, Label: k.labelOf(pairing), Allow: pairing.Rights(), Since: pairing.Since}
}

// Trusts reports whether a device counts as paired.
func (k Known) Trusts(id string) bool { return k.Standing(id).Trusted() }

// byCertificate goes by the device's newest certificate that holds or, if none holds, by the
// first that does not.
func (k Known) byCertificate(id string) Standing {
	best := Standing{ID: id}
	for _, fleet := range k.Fleets {
		c := fleet.Member(id)
		if c == nil {
			continue
		}
		kind := fleet.Judge(c, k.Clock)
		switch {
		case kind == Member && (best.Kind != Member || c.Signed().After(best.Certificate.Signed())):
			best = Standing{ID: id, Kind: Member, Label: c.Name(), Allow: c.Allow(), Since: c.Signed(), Certificate: c}
		case best.Kind == Stranger:
			best = Standing{ID: id, Kind: kind, Certificate: c}
		}
	}
	return best
}

// Fleet returns the fleet of a key. The fleet is empty unless this device belongs to it.
func (k Known) Fleet(key cert.FleetKey) *Fleet {
	for _, fleet := range k.Fleets {
		if fleet.Key == key {
			return fleet
		}
	}
	return &Fleet{Key: key}
}

// members returns, in no order, the devices that are not paired and have shown a certificate,
// whether or not the certificate holds.
func (k Known) members() []Standing {
	var list []Standing
	for _, fleet := range k.Fleets {
		for id, c := range fleet.members {
			standing := k.Standing(id)
			if standing.Certificate == c {
				list = append(list, standing)
			}
		}
	}
	return list
}

// Trusted returns the paired devices, and then the members whose certificates hold, each oldest first.
func (k Known) Trusted() []Standing {
	var paired []Standing
	for _, pairing := range k.Pairings.List() {
		paired = append(paired, k.Standing(pairing.ID))
	}
	members := slices.DeleteFunc(k.members(), func(s Standing) bool { return !s.Trusted() })
	slices.SortFunc(members, func(a, b Standing) int { return bySigning(a.Certificate, b.Certificate) })
	return append(paired, members...)
}
