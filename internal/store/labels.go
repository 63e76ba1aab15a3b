package store

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// CheckLabel returns nil if the user may give label to the device with this ID. With
// an empty id, it checks only the label's form.
func (p *Peers) CheckLabel(id, label string) error {
	if id == "" {
		return checkLabel(nil, id, label)
	}
	return checkLabel(p.withMembers(p.List()), id, label)
}

func checkLabel(list []Peer, id, label string) error {
	if err := names.CheckLabel(label); err != nil {
		return err
	}
	for _, other := range labelled(list, label) {
		if other.ID != id {
			return fault.New(fault.NameInUse, fmt.Sprintf("the label %q belongs to %s; choose another, or change that one with nfcsec label", other.Label, other.ID))
		}
	}
	return nil
}

// labelled returns the peers that have a label, compared as Fold does.
func labelled(list []Peer, label string) []Peer {
	folded := names.Fold(label)
	return slices.DeleteFunc(slices.Clone(list), func(p Peer) bool { return p.Label == "" || names.Fold(p.Label) != folded })
}

// Known returns the paired peers, and the members of the fleets whose certificates hold.
func (p *Peers) Known() []Peer { return p.withMembers(p.List()) }

// Labelled returns the known peers that a label names. There can be several, since owners
// and older releases do not keep labels unique. Among paired peers alone, an exact match
// hides the others.
func (p *Peers) Labelled(label string) []Peer {
	all := labelled(p.Known(), label)
	exact := slices.DeleteFunc(slices.Clone(all), func(p Peer) bool { return p.Label != label })
	if len(exact) == 0 || slices.ContainsFunc(all, func(peer Peer) bool { return !p.Has(peer.ID) }) {
		return all
	}
	return exact
}

// freeLabel turns a device's own name into a label that names no other device, by
// adding -2, -3 and so on if need be.
func freeLabel(list []Peer, id, suggestion string) string {
	base := strings.TrimSpace(text.Clean(suggestion, names.MaxLabel))
	if names.Fold(base) == "" {
		return ""
	}
	// A label wins over an ID prefix, so a device must not be able to choose one
	// that a user would type for another's ID.
	prefix := names.IDPrefix(base)
	if len(prefix) >= names.SafePrefix || prefix != "" && slices.ContainsFunc(list, func(p Peer) bool { return p.ID != id && strings.HasPrefix(p.ID, prefix) }) {
		base = text.Clean("peer-"+base, names.MaxLabel)
	}
	taken := map[string]bool{}
	for _, p := range list {
		taken[names.Fold(p.Label)] = true
	}
	label := base
	for n := 2; taken[names.Fold(label)]; n++ {
		suffix := fmt.Sprint("-", n)
		label = text.Clean(base, names.MaxLabel-len(suffix)) + suffix
	}
	return label
}
