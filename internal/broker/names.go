package broker

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
	"github.com/nfcsecd/nfcsecd/internal/broker/state"
)

var errEmptyPeer = fault.New(fault.BadRequest, "the peer is empty; give a label or an ID")

// A Resolution says which device a name means.
type Resolution struct {
	ID string

	// ViaPairing says that the name was found among the paired peers. A request
	// made with such a name ends when the device is unpaired.
	ViaPairing bool
}

// Resolve says which device a label, an ID or the start of an ID means.
func (b *Broker) Resolve(ctx context.Context, c access.Caller, name string) (Resolution, error) {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return Resolution{}, err
	}
	return b.resolve(name)
}

// resolve tries a whole ID, then a paired peer's label, then the start of an ID. What
// a device calls itself is only a claim, and names nothing.
func (b *Broker) resolve(name string) (Resolution, error) {
	prefix := state.IDPrefix(name)
	switch {
	case state.Fold(name) == "":
		return Resolution{}, errEmptyPeer
	case state.IsID(prefix):
		return Resolution{ID: prefix}, nil
	}
	switch labelled := b.config.Paired.Labelled(name); {
	case len(labelled) == 1:
		return Resolution{labelled[0].ID, true}, nil
	case len(labelled) > 1:
		return Resolution{}, fault.Quoting(fault.UnknownPeer, "several paired peers have the label %.80q; see nfcsec peers, and change one with nfcsec label ID LABEL", name)
	}
	switch ids := b.idsStartingWith(prefix); {
	case len(ids) == 1:
		return Resolution{ids[0], b.config.Paired.Has(ids[0])}, nil
	case len(ids) > 1:
		return Resolution{}, fault.Quoting(fault.UnknownPeer, "several IDs start with %.80q; give more digits", name)
	case prefix != "" && len(prefix) < state.SafePrefix:
		return Resolution{}, fault.New(fault.UnknownPeer, fmt.Sprintf("%.80q is neither the label of a paired peer nor the start of its ID; see nfcsec peers, or for a device that is not paired give at least %d digits", name, state.SafePrefix))
	}
	return Resolution{}, fault.Quoting(fault.UnknownPeer, "%.80q names no known peer; see nfcsec peers, or give the whole ID, which nfcsec id prints on that device", name)
}

// idsStartingWith searches the paired peers and, if the prefix is too long to forge,
// the other peers that have a session.
func (b *Broker) idsStartingWith(prefix string) (ids []string) {
	add := func(id string) {
		if prefix != "" && strings.HasPrefix(id, prefix) && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	for _, p := range b.config.Paired.List() {
		add(p.ID)
	}
	if len(prefix) >= state.SafePrefix {
		b.mu.Lock()
		defer b.mu.Unlock()
		for _, s := range b.peers {
			add(s.Peer().ID)
		}
	}
	return ids
}
