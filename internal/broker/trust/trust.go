// Package trust says who a peer is, and whether it may have what it asks for. Every
// decision that rests on a peer's identity is made here.
package trust

import (
	"sync/atomic"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/broker/state"
	"github.com/nfcsecd/nfcsecd/internal/text"
)

// ErrNotPaired is how Admit refuses a peer.
var ErrNotPaired = fault.New(fault.NotPaired, "the peer is not paired with this device; run nfcsec pair on both")

// A Policy is safe for concurrent use, and takes no lock.
type Policy struct {
	Paired        *state.Peers
	RequirePaired atomic.Bool // strangers may only pair
}

// A Demand is what a request asks of its peer. The zero Demand asks only what the
// daemon's settings do.
type Demand struct {
	Paired  bool // only a paired peer will do
	Pairing bool // the request is to pair, which a stranger always may
}

// Who returns the label that this device has for a peer, if it trusts that peer.
func (p *Policy) Who(id string) (label string, paired bool) {
	stored, paired := p.Paired.Get(id)
	return text.Clean(stored.Label, state.MaxLabel), paired
}

// Knows reports whether this device trusts a peer.
func (p *Policy) Knows(id string) bool { return p.Paired.Has(id) }

// Admit returns nil if a peer meets the demand.
func (p *Policy) Admit(id string, d Demand) error {
	if (d.Paired || p.RequirePaired.Load() && !d.Pairing) && !p.Knows(id) {
		return ErrNotPaired
	}
	return nil
}
