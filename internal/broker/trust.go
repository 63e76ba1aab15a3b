package broker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
	"github.com/nfcsecd/nfcsecd/internal/broker/state"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/text"
)

var (
	errNotPaired = fault.New(fault.NotPaired, "the peer is not paired with this device; run nfcsec pair on both")
	errUnpaired  = errors.New("the peer is no longer paired")
)

// A Peer is the other end of a channel or a secret.
type Peer struct {
	session.Peer
	Paired bool
}

func (b *Broker) describe(s *session.Session) Peer {
	p := s.Peer()
	return Peer{p, b.config.Paired.Has(p.ID)}
}

// checkTrust returns nil if a peer is trusted enough for r.
func (b *Broker) checkTrust(r Request, s *session.Session) error {
	if (r.Paired || b.settings.Load().RequirePaired && !r.pairing) && !b.describe(s).Paired {
		return errNotPaired
	}
	return nil
}

// recheckTrust breaks the channels whose peers are no longer trusted enough.
func (b *Broker) recheckTrust() {
	b.update(func() {
		for _, c := range b.channels {
			c.recheckTrust()
		}
	})
}

func (c *Channel) recheckTrust() {
	if c.broker.checkTrust(Request{Paired: c.pairedOnly}, c.stream.Session()) != nil {
		c.Break(errUnpaired)
	}
}

func (b *Broker) store(c access.Caller, id, label string) error {
	err := b.config.Paired.Add(id, label)
	if err == nil {
		b.log.Info("peer trusted", "peer", id, "uid", c.UID)
		b.notify()
	}
	return err
}

// Trust pairs a peer on this side only, with no code, and returns its whole ID.
func (b *Broker) Trust(ctx context.Context, c access.Caller, peer, label string) (id string, err error) {
	if err := b.Rights.Allow(ctx, c, access.Manage); err != nil {
		return "", err
	}
	if text.Clean(label, session.MaxLabel) != label {
		return "", fault.New(fault.BadRequest, fmt.Sprintf("bad label; use at most %d bytes of printable text", session.MaxLabel))
	}
	if id, err = b.resolve(peer); err != nil {
		return "", err
	}
	return id, b.store(c, id, label)
}

// Unpair forgets a peer, breaks its paired-only channels, and returns its whole ID.
func (b *Broker) Unpair(ctx context.Context, c access.Caller, peer string) (id string, err error) {
	if err := b.Rights.Allow(ctx, c, access.Manage); err != nil {
		return "", err
	}
	if id, err = b.resolve(peer); err != nil {
		return "", err
	}
	if !b.config.Paired.Has(id) {
		return "", fault.Quoting(fault.NotPaired, "%q is not paired; nfcsec peers lists those that are", peer)
	}
	if err := b.config.Paired.Remove(id); err != nil {
		return "", err
	}
	b.log.Info("peer unpaired", "peer", id, "uid", c.UID)
	b.recheckTrust()
	return id, nil
}

// PairedPeers lists the trusted devices.
func (b *Broker) PairedPeers(ctx context.Context, c access.Caller) ([]report.Pairing, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return nil, err
	}
	list := []report.Pairing{}
	for _, p := range b.config.Paired.List() {
		list = append(list, report.Pairing{ID: p.ID, Label: text.Clean(p.Label, session.MaxLabel), Since: p.Since})
	}
	return list, nil
}

// resolve turns a prefix of a known ID, or a paired peer's label, into an ID. The
// label of any other peer is only its own claim, and names nothing.
func (b *Broker) resolve(name string) (string, error) {
	prefix := strings.ToLower(name)
	if state.IsID(prefix) {
		return prefix, nil
	}
	var ids []string
	for _, p := range b.config.Paired.List() {
		if strings.HasPrefix(p.ID, prefix) || p.Label == name {
			ids = append(ids, p.ID)
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, s := range b.peers {
		if id := s.Peer().ID; strings.HasPrefix(id, prefix) && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	if len(ids) != 1 || name == "" {
		return "", fault.Quoting(fault.UnknownPeer, "%.80q does not name exactly one known peer; see nfcsec peers, or give the whole ID, which nfcsec id prints on that device", name)
	}
	return ids[0], nil
}
