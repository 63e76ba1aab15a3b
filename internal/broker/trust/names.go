package trust

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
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

// Resolve says which device a name means. It tries a whole ID, then a paired peer's label,
// then the start of an ID. What a device calls itself is only a claim, and names nothing.
// present are the IDs of the peers that have a session.
func (p *Policy) Resolve(name string, present []string) (Resolution, error) {
	prefix := state.IDPrefix(name)
	switch {
	case state.Fold(name) == "":
		return Resolution{}, errEmptyPeer
	case state.IsID(prefix):
		return Resolution{ID: prefix}, nil
	}
	switch labelled := p.Paired.Labelled(name); {
	case len(labelled) == 1:
		return Resolution{labelled[0].ID, true}, nil
	case len(labelled) > 1:
		return Resolution{}, fault.Quoting(fault.UnknownPeer, "several paired peers have the label %.80q; see nfcsec peers, and change one with nfcsec label ID LABEL", name)
	}
	switch ids := p.idsStartingWith(prefix, present); {
	case len(ids) == 1:
		return Resolution{ids[0], p.Knows(ids[0])}, nil
	case len(ids) > 1:
		return Resolution{}, fault.Quoting(fault.UnknownPeer, "several IDs start with %.80q; give more digits", name)
	case prefix != "" && len(prefix) < state.SafePrefix:
		return Resolution{}, fault.New(fault.UnknownPeer, fmt.Sprintf("%.80q is neither the label of a paired peer nor the start of its ID; see nfcsec peers, or for a device that is not paired give at least %d digits", name, state.SafePrefix))
	}
	return Resolution{}, fault.Quoting(fault.UnknownPeer, "%.80q names no known peer; see nfcsec peers, or give the whole ID, which nfcsec id prints on that device", name)
}

// idsStartingWith searches the paired peers and, if the prefix is too long to forge,
// those that are present.
func (p *Policy) idsStartingWith(prefix string, present []string) (ids []string) {
	add := func(id string) {
		if prefix != "" && strings.HasPrefix(id, prefix) && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	for _, stored := range p.Paired.List() {
		add(stored.ID)
	}
	if len(prefix) >= state.SafePrefix {
		for _, id := range present {
			add(id)
		}
	}
	return ids
}
