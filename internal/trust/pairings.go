package trust

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// A Pairing is a device whose ID a user has stored here.
type Pairing struct {
	ID    string     `json:"id"`
	Label string     `json:"label"`
	Since time.Time  `json:"since"`
	Allow allow.List `json:"allow,omitempty"` // empty for all

	// SelfNamed says that the label was made from what the device calls itself.
	SelfNamed bool `json:"-"`
}

// Rights returns the services that the device may open.
func (p Pairing) Rights() allow.List { return cmp.Or(p.Allow, allow.All) }

// Pairings is a list of them, which is never changed. The zero value is empty.
type Pairings struct {
	list   []Pairing
	byID   map[string]int
	folded []string // each label, as names.Fold has it
}

// NewPairings takes a list over, oldest first.
func NewPairings(list []Pairing) Pairings {
	byID := make(map[string]int, len(list))
	folded := make([]string, len(list))
	for i, pairing := range slices.Backward(list) { // In an edited file, the first entry of an ID counts.
		byID[pairing.ID] = i
		folded[i] = names.Fold(text.Clean(pairing.Label, names.MaxLabel))
	}
	return Pairings{list, byID, folded}
}

// List returns the pairings, oldest first. The caller must not change the list.
func (p Pairings) List() []Pairing { return p.list }

// Get returns the pairing of a device.
func (p Pairings) Get(id string) (_ Pairing, paired bool) {
	i, paired := p.byID[id]
	if !paired {
		return Pairing{}, false
	}
	return p.list[i], true
}

// Terms are what a pairing gives a device. A field that is empty leaves what the device has.
type Terms struct {
	Label      string // chosen by the user, and so it must be free
	Suggestion string // the device's own name, from which a label is made if it has none
	Allow      allow.List
}

// Pair returns the list of pairings as it is to be once a device is paired on these terms.
func (k Known) Pair(id string, terms Terms) ([]Pairing, error) {
	standing := k.Standing(id)
	if standing.Kind != Paired {
		// A pairing does not widen a certificate's list by accident.
		added := Pairing{ID: id, Since: k.Clock.Time.UTC().Truncate(time.Second), Allow: standing.Allow}
		k.Pairings = NewPairings(append(slices.Clone(k.Pairings.list), added))
	}
	return k.Amend(id, terms)
}

// Amend is Pair for a device that must be paired already.
func (k Known) Amend(id string, terms Terms) ([]Pairing, error) {
	i, paired := k.Pairings.byID[id]
	if !paired {
		return nil, fault.Quoting(fault.NotPaired, "%q is not paired", id).Advise("nfcsec peers lists those that are")
	}
	list := slices.Clone(k.Pairings.list)
	pairing := &list[i]
	pairing.Allow = cmp.Or(terms.Allow, pairing.Allow)
	switch {
	case terms.Label != "":
		if err := k.CheckLabel(id, terms.Label); err != nil {
			return nil, err
		}
		pairing.Label = strings.TrimSpace(terms.Label)
		pairing.SelfNamed = false
	case pairing.Label == "":
		pairing.Label = k.freeLabel(id, terms.Suggestion)
		pairing.SelfNamed = pairing.Label != ""
	}
	return list, nil
}
