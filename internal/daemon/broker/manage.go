package broker

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// mayManage checks the right to change trust, and takes in edits of the state files, so that a
// change builds on them.
func (b *Broker) mayManage(ctx context.Context, c access.Caller) error {
	if err := b.Rights.Allow(ctx, c, access.Manage); err != nil {
		return err
	}
	b.Refresh()
	return nil
}

// Refresh follows what others have done to the state files.
func (b *Broker) Refresh() {
	before := b.state.Problems()
	reloaded, problems := b.state.Refresh()
	for _, name := range reloaded {
		b.config.Log.Info("state file reloaded", "file", name)
	}
	for _, problem := range problems {
		b.config.Log.Warn("state file not used", "reason", problem)
	}
	if len(reloaded) > 0 || !slices.Equal(before, b.state.Problems()) {
		b.node.TrustChanged()
	}
}

// Resolve says which device a label, an ID or the start of an ID means.
func (b *Broker) Resolve(ctx context.Context, c access.Caller, name string) (trust.Resolution, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return trust.Resolution{}, err
	}
	return b.node.Resolve(name)
}

// HasRevoked reports whether a fleet of this device has revoked the device that Resolve has found.
func (b *Broker) HasRevoked(found trust.Resolution) bool { return b.state.Known().HasRevoked(found.ID) }

// resolveToManage returns the ID of a peer whose entry the caller wants to change.
func (b *Broker) resolveToManage(ctx context.Context, c access.Caller, peer string) (string, error) {
	if err := b.mayManage(ctx, c); err != nil {
		return "", err
	}
	found, err := b.node.Resolve(peer)
	return found.ID, err
}

// resolvePaired is resolveToManage for a peer that must have an entry.
func (b *Broker) resolvePaired(ctx context.Context, c access.Caller, peer string) (trust.Standing, error) {
	id, err := b.resolveToManage(ctx, c, peer)
	if err != nil {
		return trust.Standing{}, err
	}
	standing := b.state.Known().Standing(id)
	switch standing.Kind {
	case trust.Paired:
		return standing, nil
	case trust.Member:
		return standing, fault.Quoting(fault.NotPaired, "%.80q is known by its certificate, and not by a pairing", peer).
			Advise("use nfcsec fleet sign or nfcsec fleet revoke")
	}
	return standing, fault.Quoting(fault.NotPaired, "%.80q is not paired", peer).Advise("nfcsec peers lists those that are")
}

func (b *Broker) recordChange(c access.Caller, message, id string) {
	list := b.state.Known().Standing(id).Allow
	b.node.Journal.Main.Record(message, id, slog.String("allow", string(list)), userOf(c))
	b.node.TrustChanged()
}

// Trust pairs a peer on this side only, with no code. The label and the list may be empty.
func (b *Broker) Trust(ctx context.Context, c access.Caller, peer, label string, list allow.List) (p node.Pairing, err error) {
	p.ID, err = b.resolveToManage(ctx, c, peer)
	if err != nil {
		return p, err
	}
	p.KnownAs, err = b.add(c, "peer trusted", p.ID, trust.Terms{Label: label, Allow: list})
	return p, err
}

// SetLabel changes a paired peer's label, and returns its whole ID. Requests that
// were made with the old label stay with that peer.
func (b *Broker) SetLabel(ctx context.Context, c access.Caller, peer, label string) (id string, err error) {
	if err := names.CheckLabel(label); err != nil {
		return "", err
	}
	return b.amend(ctx, c, "label changed", peer, trust.Terms{Label: label})
}

// SetAllowed changes a paired peer's list, ends all that relied on the old one, and returns its whole ID.
func (b *Broker) SetAllowed(ctx context.Context, c access.Caller, peer string, list allow.List) (id string, err error) {
	return b.amend(ctx, c, "rights changed", peer, trust.Terms{Allow: list})
}

func (b *Broker) amend(ctx context.Context, c access.Caller, message, peer string, t trust.Terms) (id string, err error) {
	device, err := b.resolvePaired(ctx, c, peer)
	if err != nil {
		return "", err
	}
	if err := b.state.Paired.Amend(device.ID, t); err != nil {
		return "", err
	}
	b.recordChange(c, message, device.ID)
	return device.ID, nil
}

// Unpair forgets a peer, ends all that relied on its pairing, and returns its whole ID.
func (b *Broker) Unpair(ctx context.Context, c access.Caller, peer string) (id string, err error) {
	device, err := b.resolvePaired(ctx, c, peer)
	if err != nil {
		return "", err
	}
	if err := b.state.Paired.Remove(device.ID); err != nil {
		return "", err
	}
	b.config.Log.Info("peer unpaired", "peer", device.ID, "label", device.Label, "uid", c.UID)
	b.node.TrustChanged()
	return device.ID, nil
}

// Reset forgets all trust, ends every channel, and returns the device's new ID.
func (b *Broker) Reset(ctx context.Context, c access.Caller) (id string, err error) {
	if err := b.Rights.Allow(ctx, c, access.Manage); err != nil {
		return "", err
	}
	old := b.state.ID()
	err = b.state.Reset()
	b.Refresh()
	b.node.TrustChanged()
	if err != nil {
		return "", fault.Wrap("the reset is not complete", err)
	}
	b.DropPeers()
	b.config.Log.Info("device reset", "old_id", old, "id", b.state.ID(), "uid", c.UID)
	return b.state.ID(), nil
}

// PairedPeers lists the trusted devices, with the members of its fleets that this one has met.
func (b *Broker) PairedPeers(ctx context.Context, c access.Caller) ([]report.Pairing, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return nil, err
	}
	b.Refresh()
	list := []report.Pairing{}
	for _, device := range b.state.Known().Trusted() {
		entry := report.Pairing{ID: device.ID, Label: device.Label, Since: device.Since.Truncate(time.Second), Allow: string(device.Allow)}
		if device.Kind == trust.Member {
			entry.Owner = device.Certificate.FleetKey().String()
		}
		list = append(list, entry)
	}
	return list, nil
}
