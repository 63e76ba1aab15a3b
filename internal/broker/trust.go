package broker

import (
	"context"
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
	"github.com/nfcsecd/nfcsecd/internal/broker/state"
	"github.com/nfcsecd/nfcsecd/internal/broker/trust"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/text"
)

var (
	errRevoked  = fault.New(fault.NotPaired, "the peer was unpaired while this request waited; pair it again, or name another")
	errUnpaired = errors.New("the peer is no longer paired")
)

// A Peer is the other end of a channel or a secret. If it is paired, its Label is the
// stored one, and not its own claim.
type Peer struct {
	session.Peer
	Paired bool
}

// StoredLabel returns the label of a paired peer, and "" for any other.
func (p Peer) StoredLabel() string {
	if !p.Paired {
		return ""
	}
	return p.Label
}

func (b *Broker) describe(c session.Carrier) Peer {
	p := Peer{Peer: c.Peer()}
	if label, paired := b.trust.Who(p.ID); paired {
		p.Paired, p.Label = true, label
	}
	return p
}

// checkTrust returns nil if a peer is trusted enough for r.
func (b *Broker) checkTrust(r Request, c session.Carrier) error {
	return b.trust.Admit(c.Peer().ID, r.demand())
}

// recheckTrust follows a change of the paired peers or the settings. When it returns,
// every stream whose peer is no longer trusted enough has been reset.
func (b *Broker) recheckTrust() {
	b.update(func() {
		for _, c := range b.channels {
			c.recheckTrust()
		}
		for p := range b.pending {
			for s, st := range p.streams {
				if b.checkTrust(p.request, s) != nil {
					st.Reset(session.NotPaired)
				}
			}
		}
		for _, s := range b.peers {
			b.introduce(s, Request{})
		}
	})
}

func (c *Channel) recheckTrust() {
	if c.broker.checkTrust(Request{Paired: c.pairedOnly}, c.stream.Carrier()) != nil {
		c.reset(session.NotPaired, errUnpaired)
	}
}

// introduce tells a peer this device's label, if it is trusted enough for r.
func (b *Broker) introduce(c session.Carrier, r Request) {
	if s, ok := c.(*session.Session); ok && b.checkTrust(r, s) == nil {
		s.SendLabel(b.settings.Load().Label)
	}
}

func (b *Broker) store(c access.Caller, id, chosenLabel, suggestedLabel string) error {
	if err := b.config.Paired.Add(id, chosenLabel, suggestedLabel); err != nil {
		return err
	}
	b.log.Info("peer trusted", "peer", id, "uid", c.UID)
	b.recheckTrust()
	return nil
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

// resolveToManage returns the ID of a peer whose entry the caller wants to change.
func (b *Broker) resolveToManage(ctx context.Context, c access.Caller, peer string) (string, error) {
	if err := b.Rights.Allow(ctx, c, access.Manage); err != nil {
		return "", err
	}
	found, err := b.resolve(peer)
	return found.ID, err
}

// Trust pairs a peer on this side only, with no code, and returns its whole ID.
func (b *Broker) Trust(ctx context.Context, c access.Caller, peer, label string) (id string, err error) {
	if id, err = b.resolveToManage(ctx, c, peer); err != nil {
		return "", err
	}
	return id, b.store(c, id, label, "")
}

// SetLabel changes a paired peer's label, and returns its whole ID. Requests that
// were made with the old label stay with that peer.
func (b *Broker) SetLabel(ctx context.Context, c access.Caller, peer, label string) (id string, err error) {
	if id, err = b.resolveToManage(ctx, c, peer); err != nil {
		return "", err
	}
	defer b.notify()
	return id, b.config.Paired.SetLabel(id, label)
}

// Unpair forgets a peer, ends all that relied on its pairing, and returns its whole ID.
func (b *Broker) Unpair(ctx context.Context, c access.Caller, peer string) (id string, err error) {
	if id, err = b.resolveToManage(ctx, c, peer); err != nil {
		return "", err
	}
	if !b.trust.Knows(id) {
		return "", fault.Quoting(fault.NotPaired, "%.80q is not paired; nfcsec peers lists those that are", peer)
	}
	if err := b.config.Paired.Remove(id); err != nil {
		return "", err
	}
	b.log.Info("peer unpaired", "peer", id, "uid", c.UID)
	b.recheckTrust()
	b.revokeRequests(id)
	return id, nil
}

// PairedPeers lists the trusted devices.
func (b *Broker) PairedPeers(ctx context.Context, c access.Caller) ([]report.Pairing, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return nil, err
	}
	list := []report.Pairing{}
	for _, p := range b.config.Paired.List() {
		list = append(list, report.Pairing{ID: p.ID, Label: text.Clean(p.Label, state.MaxLabel), Since: p.Since})
	}
	return list, nil
}
