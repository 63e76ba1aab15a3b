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

	// ViaPairing says that the name was found among the trusted devices. A request
	// made with such a name ends when the device is unpaired.
	ViaPairing bool
}

// Resolve says which device a name means. It tries a whole ID, then a trusted device's label,
// then the start of an ID. What a device calls itself is only a claim, and names nothing.
// present are the IDs of the peers that have a session.
//
// If the name can only be that of a member whose certificate is yet to be shown, the error has
// MayYetMeet set.
func (k Known) Resolve(name string, present []string) (Resolution, error) {
	if names.Fold(name) == "" {
		return Resolution{}, errEmptyPeer
	}
	prefix := names.IDPrefix(name)
	if names.IsID(prefix) {
		return Resolution{ID: prefix}, nil
	}
	labelled := preferExact(k.labelled(name), name)
	ids := k.idsStartingWith(prefix, present)
	switch {
	case len(labelled) > 1:
		return Resolution{}, unknownPeer("several paired peers have the label %.80q", name).
			Advise("see nfcsec peers, and give an ID, change a label with nfcsec label, or revoke a certificate")
	case len(labelled) == 1:
		isAnother := func(id string) bool { return id != labelled[0].ID }
		if len(prefix) >= prefixLikeLabel && slices.ContainsFunc(ids, isAnother) {
			return Resolution{}, unknownPeer("%.80q is the label of one device and the start of another's ID", name).
				Advise("give a whole ID, and change that label with nfcsec label ID LABEL")
		}
		return Resolution{ID: labelled[0].ID, ViaPairing: true}, nil
	case len(ids) > 1:
		return Resolution{}, unknownPeer("several IDs start with %.80q; give more digits", name)
	case len(ids) == 1:
		return Resolution{ID: ids[0], ViaPairing: k.Trusts(ids[0])}, nil
	}
	unknown := k.explainUnknown(name)
	unknown.MayYetMeet = len(k.Fleets) > 0 && names.CheckLabel(name) == nil
	return Resolution{}, unknown
}

func unknownPeer(format, name string) *fault.Error {
	return fault.Quoting(fault.UnknownPeer, format, name)
}

// explainUnknown says why a name means no device.
func (k Known) explainUnknown(name string) *fault.Error {
	for _, member := range k.members() {
		if !names.Same(member.Certificate.Name(), name) {
			continue
		}
		if member.Kind == Revoked {
			return unknownPeer("the certificate that named a device %.80q is revoked", name)
		}
		return unknownPeer("the certificate that named a device %.80q has expired", name)
	}
	for _, pairing := range k.Pairings.List() {
		if names.Same(pairing.Label, name) {
			cause := fmt.Sprintf("%.80q is only what a paired device calls itself, and in a fleet that device is %q", name, k.labelOf(pairing))
			return fault.New(fault.UnknownPeer, cause).Advise("use that name, or give it one with nfcsec label")
		}
	}
	prefix := names.IDPrefix(name)
	if prefix != "" && len(prefix) < names.SafePrefix {
		advice := fmt.Sprintf("see nfcsec peers, or for a device that is not paired give at least %d digits", names.SafePrefix)
		return unknownPeer("%.80q is neither the label of a paired peer nor the start of its ID", name).Advise(fault.Advice(advice))
	}
	cause := "%.80q names no known peer"
	if len(k.Fleets) > 0 {
		cause = "no device named %.80q has been met yet"
	}
	return unknownPeer(cause, name).Advise("see nfcsec peers, or give the whole ID, which nfcsec id prints on that device")
}

// preferExact narrows the devices that a label names. There can be several, since fleet keys and
// older releases do not keep labels unique. Among pairings alone, an exact match hides the others.
func preferExact(devices []Standing, label string) []Standing {
	var exact []Standing
	for _, device := range devices {
		if device.Kind != Paired {
			return devices
		}
		if device.Label == label {
			exact = append(exact, device)
		}
	}
	if len(exact) == 0 {
		return devices
	}
	return exact
}

// idsStartingWith searches the trusted devices and, if the prefix is too long to forge,
// the IDs of those that are present.
func (k Known) idsStartingWith(prefix string, present []string) []string {
	if prefix == "" {
		return nil
	}
	var ids []string
	for _, device := range k.Trusted() {
		ids = append(ids, device.ID)
	}
	if len(prefix) >= names.SafePrefix {
		ids = append(ids, present...)
	}
	ids = slices.DeleteFunc(ids, func(id string) bool { return !strings.HasPrefix(id, prefix) })
	slices.Sort(ids)
	return slices.Compact(ids)
}

// isMemberNamed reports whether a device's certificate has a name that means no other device.
// The certificate need not hold, so that the gate can say why the device is refused.
func (k Known) isMemberNamed(device Standing, name string) bool {
	if device.Certificate == nil || !names.Same(device.Certificate.Name(), name) {
		return false
	}
	found, err := k.Resolve(name, nil)
	if err != nil {
		return fault.From(err).MayYetMeet
	}
	return found.ID == device.ID
}
