package trust

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// labelOf returns the name of a paired device.
//
// In a fleet, any name could be that of a member which this device has not met. So a label that a
// device gave itself gets a suffix there, unless the device's certificate has the same name.
func (k Known) labelOf(pairing Pairing) string {
	label := text.Clean(pairing.Label, names.MaxLabel)
	if !pairing.SelfNamed || len(k.Fleets) == 0 {
		return label
	}
	if names.Same(k.byCertificate(pairing.ID).Label, label) {
		return label
	}
	return withSuffix(label, names.SelfNamedSuffix)
}

func withSuffix(label, suffix string) string {
	return text.Clean(label, names.MaxLabel-len(suffix)) + suffix
}

// CheckLabel returns nil if the user may give label to the device with this ID. With
// an empty id, it checks only the label's form.
func (k Known) CheckLabel(id, label string) error {
	err := names.CheckLabel(label)
	if err != nil || id == "" {
		return err
	}
	for _, other := range k.labelled(label) {
		if other.ID != id {
			inUse := fault.New(fault.NameInUse, fmt.Sprintf("the label %q belongs to %s", other.Label, other.ID))
			return inUse.Advise("choose another, or change that one with nfcsec label")
		}
	}
	return nil
}

// labelled returns the trusted devices that have a label, compared as names.Fold does. Each tap of
// a request by name needs this, so it works out the standing of likely devices only.
func (k Known) labelled(label string) []Standing {
	folded := names.Fold(label)
	mayBeSelfNamed := strings.HasSuffix(folded, names.SelfNamedSuffix)
	var ids []string
	for i, pairing := range k.Pairings.list {
		if k.Pairings.folded[i] == folded || pairing.SelfNamed && mayBeSelfNamed {
			ids = append(ids, pairing.ID)
		}
	}
	for _, fleet := range k.Fleets {
		for id, c := range fleet.members {
			if names.Fold(c.Name()) == folded && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	var found []Standing
	for _, id := range ids {
		device := k.Standing(id)
		if device.Label != "" && names.Fold(device.Label) == folded {
			found = append(found, device)
		}
	}
	return found
}

// freeLabel turns a device's own name into a label that names no other device, by
// adding -2, -3 and so on if need be.
func (k Known) freeLabel(id, suggestion string) string {
	base := strings.TrimSpace(text.Clean(suggestion, names.MaxLabel))
	if names.Fold(base) == "" {
		return ""
	}

	// A label wins over an ID prefix, so a device must not be able to choose a label
	// that a user would type for another's ID.
	prefix := names.IDPrefix(base)
	isAnother := func(other string) bool { return other != id }
	if len(prefix) >= names.SafePrefix || slices.ContainsFunc(k.idsStartingWith(prefix, nil), isAnother) {
		base = text.Clean("peer-"+base, names.MaxLabel)
	}

	taken := map[string]bool{}
	for _, other := range k.Trusted() {
		if other.ID != id {
			taken[names.Fold(other.Label)] = true
		}
	}
	label := base
	for n := 2; taken[names.Fold(label)] || taken[names.Fold(withSuffix(label, names.SelfNamedSuffix))]; n++ {
		// The number must outlast the cut that makes room for the suffix.
		number := fmt.Sprint("-", n)
		label = text.Clean(base, names.MaxLabel-len(number+names.SelfNamedSuffix)) + number
	}
	return label
}
