package socket

import (
	"context"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// These are what nfcsec prints with --json, field by field.
type (
	// TrustedPeer is a device's ID, its Label and the list that it has in Allow. If they come
	// from a certificate, Owner is the fingerprint of the fleet key.
	TrustedPeer = report.Pairing
	// Fleet is the fleet key's fingerprint in Owner, and the Name, Allow and State of this device's certificate.
	Fleet = report.Fleet
)

func (c Client) ask(ctx context.Context, r line.Request) (map[string]string, error) {
	r.Interactive = c.Interactive
	fields, err := control.Ask(ctx, c.Path, r)
	return fields, public(err)
}

// Trust pairs a device on this side only, with no tap. Here and below, a peer is a label, an ID or
// the start of one.
func (c Client) Trust(ctx context.Context, peer string, t Terms) (Pairing, error) {
	return pairingOf(c.ask(ctx, line.Request{Verb: line.Trust, Name: peer, Label: t.Label, Allow: t.Allow}))
}

// SetLabel changes the label of a paired peer, and returns its ID.
func (c Client) SetLabel(ctx context.Context, peer, label string) (id string, err error) {
	fields, err := c.ask(ctx, line.Request{Verb: line.Label, Name: peer, Label: label})
	return fields["peer"], err
}

// SetAllowed changes the services that a paired peer may open, at once, and returns its ID.
func (c Client) SetAllowed(ctx context.Context, peer, list string) (id string, err error) {
	fields, err := c.ask(ctx, line.Request{Verb: line.Allow, Name: peer, Allow: list})
	return fields["peer"], err
}

// Unpair forgets a peer, ends all that relied on its pairing, and returns its ID.
func (c Client) Unpair(ctx context.Context, peer string) (id string, err error) {
	fields, err := c.ask(ctx, line.Request{Verb: line.Unpair, Name: peer})
	return fields["peer"], err
}

// TrustedPeers lists the paired peers, and the members of its fleets that this device has met.
func (c Client) TrustedPeers(ctx context.Context) ([]TrustedPeer, error) {
	list, err := control.List[TrustedPeer](ctx, c.Path, line.Request{Verb: line.Peers})
	return list, public(err)
}

// Revoked reports whether a fleet of this device has revoked a peer, and the peer has shown no later
// certificate. A revocation does not end a pairing, so a program that is to heed it must ask.
func (c Client) Revoked(ctx context.Context, peer string) (bool, error) {
	fields, err := c.ask(ctx, line.Request{Verb: line.Resolve, Name: peer})
	if err != nil {
		return false, err
	}
	answer, answered := fields["revoked"]
	if !answered {
		return false, &Error{Code: string(ErrFailed), Message: "this nfcsecd is older, and does not tell which peers are revoked; upgrade it"}
	}
	return answer == line.YesNo(true), nil
}

// Reset forgets all trust and ends every channel, and returns the device's new ID.
func (c Client) Reset(ctx context.Context) (id string, err error) {
	fields, err := c.ask(ctx, line.Request{Verb: line.Reset})
	return fields["id"], err
}

// JoinFleet makes a certificate this device's, and its signer this device's fleet key. With keep, the
// device also stays in the fleet of another key.
func (c Client) JoinFleet(ctx context.Context, certificate string, keep bool) error {
	_, err := c.ask(ctx, line.Request{Verb: line.Fleet, Name: "join", Keep: keep, Early: oneLine(certificate)})
	return err
}

// Carry gives this device a revocation, or a new certificate for another device, as nfcsec fleet
// prints them. The device passes it on at later taps. taken is false if the device had it already,
// or if it is out of date.
func (c Client) Carry(ctx context.Context, signed string) (taken bool, _ error) {
	fields, err := c.ask(ctx, line.Request{Verb: line.Fleet, Name: "carry", Early: oneLine(signed)})
	return fields["taken"] == line.YesNo(true), err
}

// oneLine leaves out the comments of a text, and joins its other lines.
func oneLine(text string) string {
	var words []string
	for row := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		if !strings.HasPrefix(strings.TrimSpace(row), "#") {
			words = append(words, strings.Fields(row)...)
		}
	}
	return strings.Join(words, " ") + "\n"
}

// LeaveFleets removes this device's certificates.
func (c Client) LeaveFleets(ctx context.Context) error {
	_, err := c.ask(ctx, line.Request{Verb: line.Fleet, Name: "leave"})
	return err
}

// Fleets lists those that this device belongs to.
func (c Client) Fleets(ctx context.Context) ([]Fleet, error) {
	list, err := control.List[Fleet](ctx, c.Path, line.Request{Verb: line.Fleet, Name: "status"})
	return list, public(err)
}
