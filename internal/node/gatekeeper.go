package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// clockCheck is how often a certificate's expiry is looked at, in case the clock has been set.
const clockCheck = time.Minute

var errUnpairedHere = fault.New(fault.NotPaired, "the peer is no longer paired: it was unpaired on this device, or one of the two has left the fleet; pair it again, or name another")

// A Partner is the other end of a channel or a secret. If the partner is paired, its Label is the
// stored one, and not its own claim.
type Partner struct {
	session.Peer
	Paired bool
	Allow  allow.List // empty unless it is paired

	// Certificate is the source of its trust. It is nil for a pairing, and for a stranger.
	Certificate *cert.Certificate
}

// StoredLabel returns the label of a paired partner, and "" for any other.
func (p Partner) StoredLabel() string {
	if !p.Paired {
		return ""
	}
	return p.Label
}

// Membership returns the fingerprint of the fleet key that vouches for the partner, and the end of
// the certificate in RFC 3339. Each is "" if there is none.
func (p Partner) Membership() (fleetKey, expires string) {
	if p.Certificate == nil {
		return "", ""
	}
	if end := p.Certificate.Expires(); !end.IsZero() {
		expires = end.UTC().Format(time.RFC3339)
	}
	return p.Certificate.FleetKey().String(), expires
}

// partnerOf describes a peer to the program that has the grant.
func partnerOf(c session.Carrier, grant trust.Grant) Partner {
	p := Partner{Peer: c.Peer()}
	if grant.Trusted() {
		p.Paired, p.Label, p.Allow = true, grant.Label(), grant.Allow()
		p.Certificate = grant.Certificate()
	}
	return p
}

// A gatekeeper asks the gate, and keeps the one list of the grants that are in use. The node's
// lock guards it, and must be held for each of its methods.
type gatekeeper struct {
	node    *Node
	leases  map[*lease]bool
	expiry  *time.Timer // see watchExpiry
	changes uint64      // how often the pairings or the fleets have changed
}

// A lease is a stream with the grant under which a program may have it. Requests and channels get
// their streams only as leases.
type lease struct {
	stream *session.Stream
	grant  trust.Grant

	// life ends, with the cause, when the grant no longer holds or this side breaks the stream.
	life   context.Context
	cancel context.CancelCauseFunc

	inChannel bool // so that it outlasts its request
}

// decide asks the gate about the peer of a carrier.
func (g *gatekeeper) decide(c session.Carrier, want trust.Want) (trust.Grant, error) {
	peer := c.Peer()
	applicant := trust.Applicant{ID: peer.ID, Stage: trust.Settled, CanHavePairKey: peer.CanHavePairKey()}
	switch {
	case peer.Proposed:
		applicant.Stage = trust.NotGreeted
	case g.node.fleets.AwaitsCertificate(c):
		applicant.Stage = trust.CertificateDue
	}
	// Known is read second, so that it has the certificate which ended the wait.
	return trust.Decide(g.node.Known(), applicant, want)
}

// check is decide for a caller that needs no grant.
func (g *gatekeeper) check(c session.Carrier, want trust.Want) error {
	_, err := g.decide(c, want)
	return err
}

// lease calls start if the gate grants the want. start opens or accepts a stream, and must not
// block. Unless adapter is empty, the stream stays on that adapter.
func (g *gatekeeper) lease(c session.Carrier, want trust.Want, adapter string, start func() (*session.Stream, error)) (*lease, error) {
	grant, err := g.decide(c, want)
	if err != nil {
		return nil, err
	}
	g.followPairKey(c) // The peer may have been stored a moment ago.
	st, err := c.KeepOn(adapter, start)
	if err != nil {
		return nil, err
	}
	l := &lease{stream: st, grant: grant}
	l.life, l.cancel = context.WithCancelCause(context.Background())
	g.leases[l] = true
	return l, nil
}

// confirm checks a lease's grant again, and breaks the stream if the grant no longer holds.
func (g *gatekeeper) confirm(l *lease) error {
	if l.life.Err() != nil {
		return context.Cause(l.life)
	}
	grant, err := l.grant.Recheck(g.node.Known())
	if err != nil {
		l.reset(reasonFor(err), lostTrust(err))
		return lostTrust(err)
	}
	l.grant = grant
	return nil
}

// handOver is the last check before a program gets what came of a lease. It says who the peer is.
func (g *gatekeeper) handOver(l *lease) (Partner, error) {
	if err := g.confirm(l); err != nil {
		return Partner{}, err
	}
	partner := partnerOf(l.stream.Carrier(), l.grant)
	partner.PostQuantum = l.stream.PostQuantum()
	return partner, nil
}

// reset breaks the stream. The peer is told the reason, and this side's program the cause.
func (l *lease) reset(reason session.Reason, cause error) {
	l.cancel(resetCause{cause, reason})
	l.stream.Reset(reason)
}

// A resetCause keeps the reason for the peer with the cause, since the end of a channel may be
// the first to reset the stream.
type resetCause struct {
	error
	reason session.Reason
}

func (c resetCause) Unwrap() error { return c.error }

// explain returns the true cause of an error that the lease's stream gave.
func (l *lease) explain(err error) error {
	if err != nil && l.life.Err() != nil {
		return context.Cause(l.life)
	}
	return err
}

// recheck follows a change of the pairings, the fleets, the settings or a peer's summary.
func (g *gatekeeper) recheck() {
	n := g.node
	n.fleets.NoteClock()
	for _, c := range n.peers {
		if n.fleets.ForgetLeaver(c) {
			g.changes++
		}
	}
	for l := range g.leases {
		_ = g.confirm(l) // The lease keeps the error.
	}
	for r := range n.requests {
		r.recheck()
	}
	for _, c := range n.peers {
		if !c.Peer().Proposed {
			g.followPairKey(c)
			n.fleets.SendDue(c)
			g.introduce(c, trust.Anyone(trust.Notice, ""))
		}
	}
	g.watchExpiry()
}

// followPairKey has a session get a pair key once its peer needs one, or has announced a certificate.
func (g *gatekeeper) followPairKey(c session.Carrier) {
	peer := c.Peer()
	if peer.PostQuantum {
		return
	}
	if g.node.Known().NeedsPairKey(peer.ID) || g.node.fleets.Shares(c) {
		c.NeedPairKey()
	}
}

// introduce tells a peer this device's label, if the gate grants the want.
func (g *gatekeeper) introduce(c session.Carrier, want trust.Want) {
	if g.check(c, want) == nil {
		c.SendLabel(g.node.settings.Load().Label)
	}
}

// watchExpiry has the grants checked again when the certificate of a present peer runs out.
func (g *gatekeeper) watchExpiry() {
	if g.expiry != nil {
		g.expiry.Stop()
	}
	known := g.node.Known()
	var waits []time.Duration
	for _, c := range g.node.peers {
		peer := known.Standing(c.Peer().ID)
		if peer.Kind != trust.Member || peer.Certificate.Expires().IsZero() {
			continue
		}
		now := known.Fleet(peer.Certificate.FleetKey()).Now(known.Clock)
		waits = append(waits, peer.Certificate.Expires().Sub(now))
	}
	switch {
	case len(waits) == 0:
	case slices.Min(waits) <= clockCheck:
		g.expiry = time.AfterFunc(slices.Min(waits), g.node.TrustChanged)
	default:
		g.expiry = time.AfterFunc(clockCheck, g.node.Recheck)
	}
}

// lostTrust words a refusal of a peer that was trusted before.
func lostTrust(refusal error) error {
	if trust.ReasonOf(refusal) == trust.NotPaired {
		return errUnpairedHere
	}
	return refusal
}

func isTooEarly(err error) bool { return trust.ReasonOf(err) == trust.TooEarly }

// reasonFor returns what to tell a peer whose stream could not be taken or kept.
func reasonFor(err error) session.Reason {
	switch trust.ReasonOf(err) {
	case trust.NotAllowed:
		return session.NotAllowed
	case trust.CertificateExpired:
		return session.Expired
	case trust.CertificateRevoked:
		return session.Revoked
	}
	switch {
	case fault.Is(err, fault.NotPaired):
		return session.NotPaired
	case fault.Is(err, fault.Refused), errors.Is(err, session.ErrMoved):
		return session.Refused
	}
	return session.TooMany
}
