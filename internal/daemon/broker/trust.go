package broker

import (
	"cmp"
	"context"
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker/trust"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

var (
	errRevoked  = fault.New(fault.NotPaired, "the peer was unpaired while this request waited; pair it again, or name another")
	errUnpaired = errors.New("the peer is no longer paired")
)

// lostTrust words a refusal for a request whose peer was trusted before.
func lostTrust(refusal error) error {
	if errors.Is(refusal, trust.ErrNotPaired) {
		return errRevoked
	}
	return refusal
}

// A Peer is the other end of a channel or a secret. If it is paired, its Label is the
// stored one, and not its own claim.
type Peer struct {
	session.Peer
	Paired bool
	Allow  allow.List // empty unless it is paired
}

// StoredLabel returns the label of a paired peer, and "" for any other.
func (p Peer) StoredLabel() string {
	if !p.Paired {
		return ""
	}
	return p.Label
}

func (b *Broker) describe(c session.Carrier) Peer { return b.describeFor(Request{}, c) }

// describeFor describes as a stranger a peer that would get a service outside its list.
func (b *Broker) describeFor(r Request, c session.Carrier) Peer {
	p := Peer{Peer: c.Peer()}
	if who, err := b.trust.Who(p.ID); err == nil && (!r.serves || who.Allow.Has(r.Name)) {
		p.Paired, p.Label, p.Allow = true, who.Label, who.Allow
	}
	return p
}

// checkTrust returns nil if a peer is trusted enough for r.
func (b *Broker) checkTrust(r Request, c session.Carrier) error {
	return cmp.Or(b.checkPostQuantum(c), b.trust.Admit(c.Peer().ID, r.demand()))
}

// recheckTrust follows a change of the paired peers, the fleets or the settings. When it
// returns, every stream whose peer is no longer trusted enough has been reset.
func (b *Broker) recheckTrust() { b.update(b.recheckTrustLocked) }

// trustChanged is recheckTrust after a change that clients may want to show.
func (b *Broker) trustChanged() {
	b.update(func() {
		b.trustChanges++
		b.recheckTrustLocked()
	})
	b.savePairKeys()
}

func (b *Broker) recheckTrustLocked() {
	for _, c := range b.channels {
		c.recheckTrust()
	}
	for p := range b.pending {
		b.recheckRequest(p)
	}
	for _, c := range b.peers {
		if s, ok := c.(*session.Session); ok && !s.Peer().Proposed {
			b.followPairKey(s)
			b.followFleets(s)
			b.introduce(s, Request{})
		}
	}
	b.watchExpiry()
}

func (c *Channel) recheckTrust() {
	switch err := cmp.Or(c.broker.checkPostQuantum(c.stream.Carrier()), c.broker.trust.Admit(c.Peer.ID, c.demand)); {
	case errors.Is(err, trust.ErrNotPaired):
		c.reset(session.NotPaired, errUnpaired)
	case err != nil:
		c.reset(reasonFor(err), err)
	}
}

// introduce tells a peer this device's label, if it is trusted enough for r.
func (b *Broker) introduce(c session.Carrier, r Request) {
	if s, ok := c.(*session.Session); ok && b.checkTrust(r, s) == nil {
		s.SendLabel(b.settings.Load().Label)
	}
}

// Resolve says which device a label, an ID or the start of an ID means.
func (b *Broker) Resolve(ctx context.Context, c access.Caller, name string) (trust.Resolution, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return trust.Resolution{}, err
	}
	return b.resolve(name)
}

func (b *Broker) resolve(name string) (trust.Resolution, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var present []string
	for _, c := range b.peers {
		present = append(present, c.Peer().ID)
	}
	return b.trust.Resolve(name, present)
}
