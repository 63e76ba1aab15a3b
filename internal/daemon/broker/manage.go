package broker

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// A Trusted is a device that has just been paired or trusted.
type Trusted struct {
	Peer
	// KnownAs is the label that its ID had before, if any. A user who meant a new device has
	// found a clone.
	KnownAs string
	// Unconfirmed says that the peer is older, and does not tell whether it has stored this device.
	Unconfirmed bool
}

// mayManage checks the right to change trust, and takes in edits of the state files, so that a
// change builds on them.
func (b *Broker) mayManage(ctx context.Context, c access.Caller) error {
	err := b.Rights.Allow(ctx, c, access.Manage)
	if err == nil {
		b.Refresh()
	}
	return err
}

// Refresh follows what others have done to the state files.
func (b *Broker) Refresh() {
	before := b.config.State.Problems()
	reloaded, problems := b.config.State.Refresh()
	for _, name := range reloaded {
		b.log.Info("state file reloaded", "file", name)
	}
	for _, problem := range problems {
		b.log.Warn("state file not used", "reason", problem)
	}
	if len(reloaded) > 0 || !slices.Equal(before, b.config.State.Problems()) {
		b.trustChanged()
	}
}

// resolveToManage returns the ID of a peer whose entry the caller wants to change.
func (b *Broker) resolveToManage(ctx context.Context, c access.Caller, peer string) (string, error) {
	if err := b.mayManage(ctx, c); err != nil {
		return "", err
	}
	found, err := b.resolve(peer)
	return found.ID, err
}

// resolvePaired is resolveToManage for a peer that must have an entry.
func (b *Broker) resolvePaired(ctx context.Context, c access.Caller, peer string) (string, error) {
	id, err := b.resolveToManage(ctx, c, peer)
	switch {
	case err != nil || b.config.State.Paired.Has(id):
		return id, err
	case b.trust.Knows(id):
		return "", fault.Quoting(fault.NotPaired, "%.80q is known by its certificate, and not by a pairing; use nfcsec fleet sign or nfcsec fleet revoke", peer)
	}
	return "", fault.Quoting(fault.NotPaired, "%.80q is not paired; nfcsec peers lists those that are", peer)
}

// store pairs a device, records that under the message, and returns its earlier label.
func (b *Broker) store(c access.Caller, message, id string, t store.Terms) (knownAs string, _ error) {
	b.Refresh()
	before, _ := b.trust.Who(id)
	if !b.config.State.Paired.Has(id) {
		t.Allow = cmp.Or(t.Allow, before.Allow) // A pairing widens no certificate's list by accident.
	}
	if err := b.config.State.Paired.Add(id, t); err != nil {
		return "", err
	}
	b.recordChange(c, message, id)
	return before.Label, nil
}

func (b *Broker) recordChange(c access.Caller, message, id string) {
	who, _ := b.trust.Who(id)
	b.record(b.log, message, id, slog.String("allow", string(who.Allow)), userOf(c))
	b.trustChanged()
}

// Trust pairs a peer on this side only, with no code. The label and the list may be empty.
func (b *Broker) Trust(ctx context.Context, c access.Caller, peer, label string, list allow.List) (t Trusted, err error) {
	if t.ID, err = b.resolveToManage(ctx, c, peer); err == nil {
		t.KnownAs, err = b.store(c, "peer trusted", t.ID, store.Terms{Label: label, Allow: list})
	}
	return t, err
}

// SetLabel changes a paired peer's label, and returns its whole ID. Requests that
// were made with the old label stay with that peer.
func (b *Broker) SetLabel(ctx context.Context, c access.Caller, peer, label string) (id string, err error) {
	if err := names.CheckLabel(label); err != nil {
		return "", err
	}
	return b.amend(ctx, c, "label changed", peer, store.Terms{Label: label})
}

// SetAllowed changes a paired peer's list, ends all that relied on the old one, and returns its whole ID.
func (b *Broker) SetAllowed(ctx context.Context, c access.Caller, peer string, list allow.List) (id string, err error) {
	return b.amend(ctx, c, "rights changed", peer, store.Terms{Allow: list})
}

func (b *Broker) amend(ctx context.Context, c access.Caller, message, peer string, t store.Terms) (id string, err error) {
	if id, err = b.resolvePaired(ctx, c, peer); err == nil {
		err = b.config.State.Paired.Amend(id, t)
	}
	if err == nil {
		b.recordChange(c, message, id)
	}
	return id, err
}

// Unpair forgets a peer, ends all that relied on its pairing, and returns its whole ID.
func (b *Broker) Unpair(ctx context.Context, c access.Caller, peer string) (id string, err error) {
	if id, err = b.resolvePaired(ctx, c, peer); err != nil {
		return "", err
	}
	who, _ := b.trust.Who(id)
	if err := b.config.State.Paired.Remove(id); err != nil {
		return "", err
	}
	b.log.Info("peer unpaired", "peer", id, "label", who.Label, "uid", c.UID)
	b.trustChanged()
	return id, nil
}

// Reset forgets all trust, ends every channel, and returns the device's new ID.
func (b *Broker) Reset(ctx context.Context, c access.Caller) (id string, err error) {
	if err := b.Rights.Allow(ctx, c, access.Manage); err != nil {
		return "", err
	}
	old := b.config.State.ID()
	err = b.config.State.Reset()
	b.Refresh()
	if b.trustChanged(); err != nil {
		return "", fmt.Errorf("the reset is not complete: %w", err)
	}
	b.DropPeers()
	b.log.Info("device reset", "old_id", old, "id", b.config.State.ID(), "uid", c.UID)
	return b.config.State.ID(), nil
}

// PairedPeers lists the trusted devices, with the members of its fleets that this one has met.
func (b *Broker) PairedPeers(ctx context.Context, c access.Caller) ([]report.Pairing, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return nil, err
	}
	b.Refresh()
	list := []report.Pairing{}
	for _, p := range b.config.State.Paired.Known() {
		entry := report.Pairing{ID: p.ID, Label: text.Clean(p.Label, names.MaxLabel), Since: p.Since, Allow: string(p.Rights())}
		if who, _ := b.trust.Who(p.ID); who.Certificate != nil {
			entry.Owner = who.Certificate.Owner.String()
		}
		list = append(list, entry)
	}
	return list, nil
}
