// Package trust says who a peer is, and whether it may have what it asks for. Every
// decision that rests on a peer's identity is made here.
package trust

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// A Refusal is why a peer does not meet a demand. It has the code fault.NotPaired.
type Refusal struct {
	Reason  session.Reason // what the peer is told
	message string
}

func (r *Refusal) Error() string { return r.message }
func (r *Refusal) Unwrap() error { return fault.New(fault.NotPaired, r.message) }

// ErrNotPaired is the refusal of a stranger.
var ErrNotPaired = &Refusal{session.NotPaired, "the peer is not paired with this device; run nfcsec pair on both"}

// A Policy is safe for concurrent use, and takes no lock.
type Policy struct {
	Paired        *store.Peers
	Fleets        *store.Fleets
	RequirePaired atomic.Bool // strangers may only pair
}

// A Demand is what a request asks of its peer. The zero Demand asks only what the
// daemon's settings do.
type Demand struct {
	Paired  bool // only a paired peer will do
	Pairing bool // the request is to pair, which a stranger always may
	// Service is what the peer would get of this device, if anything. A peer whose list lacks it
	// counts as a stranger.
	Service string
}

// A Standing is what this device grants a peer.
type Standing struct {
	Label       string
	Allow       allow.List
	Certificate *cert.Certificate // that they come from; nil for a pairing
}

// Who returns a peer's standing, or a *Refusal. A pairing on this device wins over a certificate.
func (p *Policy) Who(id string) (Standing, error) {
	if stored, paired := p.Paired.Get(id); paired {
		return Standing{Label: text.Clean(stored.Label, names.MaxLabel), Allow: stored.Rights()}, nil
	}
	switch c, problem := p.Fleets.Member(id); {
	case c == nil:
		return Standing{}, ErrNotPaired
	case errors.Is(problem, store.ErrRevoked):
		return Standing{}, &Refusal{session.Revoked, fmt.Sprintf("the fleet's owner has revoked the certificate of the peer, %q; it needs a new one", c.Name)}
	case problem != nil:
		return Standing{}, &Refusal{session.Expired, fmt.Sprintf("the certificate of the peer, %q, expired at %s; it needs a new one", c.Name, c.Expires.Format(time.RFC3339))}
	default:
		return Standing{c.Name, c.Allow, c}, nil
	}
}

// Knows reports whether this device trusts a peer.
func (p *Policy) Knows(id string) bool { return p.Grants(id, "") == nil }

// Grants returns nil if a peer counts as paired for a service, which may be empty.
func (p *Policy) Grants(id, service string) error {
	who, err := p.Who(id)
	if err == nil && service != "" && !who.Allow.Has(service) {
		return &Refusal{session.NotAllowed, fmt.Sprintf("the peer's list of services lacks %.80q; see nfcsec peers, and change it with nfcsec allow or a new certificate", service)}
	}
	return err
}

// Admit returns nil if a peer meets the demand.
func (p *Policy) Admit(id string, d Demand) error {
	if d.Paired || p.RequirePaired.Load() && !d.Pairing {
		return p.Grants(id, d.Service)
	}
	return nil
}
