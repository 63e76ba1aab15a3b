package state

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/text"
)

// CheckLabel returns nil if the user may give label to the device with this ID. With
// an empty id, it checks only the label's form.
func (p *Peers) CheckLabel(id, label string) error {
	if id == "" {
		return checkLabel(nil, id, label)
	}
	return checkLabel(p.List(), id, label)
}

func checkLabel(list []Peer, id, label string) error {
	switch trimmed := strings.TrimSpace(label); {
	case Fold(label) == "" || text.Clean(trimmed, MaxLabel) != trimmed:
		return fault.New(fault.BadRequest, fmt.Sprintf("bad label; use 1 to %d bytes of printable text", MaxLabel))
	case IsID(IDPrefix(label)):
		return fault.New(fault.BadRequest, "bad label: it looks like an ID; use a name")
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
	folded := Fold(label)
	return slices.DeleteFunc(slices.Clone(list), func(p Peer) bool { return p.Label == "" || Fold(p.Label) != folded })
}

// Labelled returns the peers that a label names. There can be several, since older
// releases did not keep labels unique. An exact match then hides the others.
func (p *Peers) Labelled(label string) []Peer {
	all := labelled(p.List(), label)
	if exact := slices.DeleteFunc(slices.Clone(all), func(p Peer) bool { return p.Label != label }); len(exact) > 0 {
		return exact
	}
	return all
}

// freeLabel turns a device's own name into a label that names no other device, by
// adding -2, -3 and so on if need be.
func freeLabel(list []Peer, id, suggestion string) string {
	base := strings.TrimSpace(text.Clean(suggestion, MaxLabel))
	if Fold(base) == "" {
		return ""
	}
	// A label wins over an ID prefix, so a device must not be able to choose one
	// that a user would type for another's ID.
	prefix := IDPrefix(base)
	if len(prefix) >= SafePrefix || prefix != "" && slices.ContainsFunc(list, func(p Peer) bool { return p.ID != id && strings.HasPrefix(p.ID, prefix) }) {
		base = text.Clean("peer-"+base, MaxLabel)
	}
	taken := map[string]bool{}
	for _, p := range list {
		taken[Fold(p.Label)] = true
	}
	label := base
	for n := 2; taken[Fold(label)]; n++ {
		suffix := fmt.Sprint("-", n)
		label = text.Clean(base, MaxLabel-len(suffix)) + suffix
	}
	return label
}
