package trust

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// A label of this many hex digits could be meant as the start of an ID. Shorter ones, such as
// db, are everyday words, and among 200 devices some ID starts with nearly each of them.
const prefixLikeLabel = 4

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
	prefix := names.IDPrefix(name)
	switch {
	case names.Fold(name) == "":
		return Resolution{}, errEmptyPeer
	case names.IsID(prefix):
		return Resolution{ID: prefix}, nil
	}
	ids := p.idsStartingWith(prefix, present)
	switch labelled := p.Paired.Labelled(name); {
	case len(labelled) == 1 && len(prefix) >= prefixLikeLabel && slices.ContainsFunc(ids, func(id string) bool { return id != labelled[0].ID }):
		return Resolution{}, fault.Quoting(fault.UnknownPeer, "%.80q is the label of one device and the start of another's ID; give a whole ID, and change that label with nfcsec label ID LABEL", name)
	case len(labelled) == 1:
		return Resolution{labelled[0].ID, true}, nil
	case len(labelled) > 1:
		return Resolution{}, fault.Quoting(fault.UnknownPeer, "several paired peers have the label %.80q; see nfcsec peers, and give an ID, change a label with nfcsec label, or revoke a certificate", name)
	}
	switch {
	case len(ids) == 1:
		return Resolution{ids[0], p.Knows(ids[0])}, nil
	case len(ids) > 1:
		return Resolution{}, fault.Quoting(fault.UnknownPeer, "several IDs start with %.80q; give more digits", name)
	case prefix != "" && len(prefix) < names.SafePrefix:
		return Resolution{}, fault.New(fault.UnknownPeer, fmt.Sprintf("%.80q is neither the label of a paired peer nor the start of its ID; see nfcsec peers, or for a device that is not paired give at least %d digits", name, names.SafePrefix))
	}
	return Resolution{}, fault.Quoting(fault.UnknownPeer, "%.80q names no known peer; see nfcsec peers, or give the whole ID, which nfcsec id prints on that device", name)
}

// MayYetMeet reports whether a name that means no device could be that of a member of this
// device's fleets which it has not met.
func (p *Policy) MayYetMeet(name string) bool {
	unused := len(p.Paired.Labelled(name)) == 0 && len(p.idsStartingWith(names.IDPrefix(name), nil)) == 0
	return len(p.Fleets.Joined()) > 0 && names.CheckLabel(name) == nil && unused
}

// IsMemberNamed reports whether a device's certificate has a name, and nothing else does.
func (p *Policy) IsMemberNamed(id, name string) bool {
	if who, _ := p.Who(id); who.Certificate == nil || names.Fold(who.Label) != names.Fold(name) {
		return false
	}
	found, err := p.Resolve(name, nil)
	return err == nil && found.ID == id
}

// idsStartingWith searches the paired peers and, if the prefix is too long to forge,
// those that are present.
func (p *Policy) idsStartingWith(prefix string, present []string) (ids []string) {
	add := func(id string) {
		if prefix != "" && strings.HasPrefix(id, prefix) && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	for _, stored := range p.Paired.Known() {
		add(stored.ID)
	}
	if len(prefix) >= names.SafePrefix {
		for _, id := range present {
			add(id)
		}
	}
	return ids
}
