// Package trust says who a peer is, and what the peer may have. [Decide] is the one gate: no
// stream or secret reaches a program without its [Grant].
//
// The package does no I/O and reads no clock. All that it goes by is in a [Known].
package trust

import (
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// Rules are the settings that hold for every request. The zero Rules are the strictest.
type Rules struct {
	AdmitStrangers bool // a request may take a peer that this device does not trust
	AdmitClassical bool // a request may take a peer that can have no post-quantum key
}

// An Applicant is a peer as its handshake shows it.
type Applicant struct {
	ID             string // proved by the handshake; empty if the suite has no identities
	Stage          Stage
	CanHavePairKey bool
	KnowsFleetKey  bool // it has proved that it knows the public key of the fleet in the Want
}

// A Stage says how much a peer has told of itself.
type Stage uint8

// The stages.
const (
	// CertificateDue says that the peer has announced a certificate which has not yet come.
	CertificateDue Stage = iota
	// NotGreeted says that the peer has proved its ID, and may yet announce a certificate.
	NotGreeted
	// Settled says that the peer has nothing more to show.
	Settled
)

// A Want is what a peer would get, and which peers will do for that.
type Want struct {
	Purpose Purpose
	Service string // for Serve and Share
	Target  Target
	// AdmitStrangers says that the program has not asked for a paired peer.
	AdmitStrangers bool

	Fleet cert.FleetKey // for SeeCertificate and ExchangeNews
}

// A Purpose is a kind of Want. The zero Purpose is always refused.
type Purpose uint8

// The purposes.
const (
	// Connect is a channel that a program here opens to a service of the peer.
	Connect Purpose = iota + 1
	// Serve is a channel that the peer opens to a service here.
	Serve
	// Share is a secret or a channel that programs on both devices ask for alike.
	Share
	// Pair is an attempt to pair.
	Pair
	// Notice is being dealt with at all: told this device's label, and whether a name is held.
	Notice
	// SeeCertificate is being shown this device's certificate of one fleet.
	SeeCertificate
	// ExchangeNews is an exchange of one fleet's revocations, or an offer of a renewal.
	ExchangeNews
)

// A Target says which devices a program has asked for. The zero Target is no device.
type Target struct {
	Anyone bool
	ID     string
	Member string // the name in the certificate of a device that is yet to show it
}

// Anyone is the Want of a request that names no peer, and does not ask for a paired one.
func Anyone(purpose Purpose, service string) Want {
	return Want{Purpose: purpose, Service: service, Target: Target{Anyone: true}, AdmitStrangers: true}
}

// A Grant is the gate's leave for one peer to have one thing. Only Decide makes a Grant that
// passes [Grant.Recheck].
type Grant struct {
	applicant Applicant
	want      Want
	standing  Standing // zero if the peer was admitted as a stranger
}

// Trusted reports whether the peer counts as paired for what was granted.
func (g Grant) Trusted() bool { return g.standing.Trusted() }

// Label is the name that this device has for a trusted peer.
func (g Grant) Label() string { return g.standing.Label }

// Allow is the list of a trusted peer.
func (g Grant) Allow() allow.List { return g.standing.Allow }

// Certificate is the source of the peer's trust. It is nil for a pairing, and for a stranger.
func (g Grant) Certificate() *cert.Certificate {
	if g.standing.Kind != Member {
		return nil
	}
	return g.standing.Certificate
}

// Recheck decides again, by what is known now. An announced certificate does not put that off,
// or else a revoked peer could keep a channel by announcing one.
func (g Grant) Recheck(known Known) (Grant, error) {
	applicant := g.applicant
	applicant.Stage = Settled
	return Decide(known, applicant, g.want)
}

// Decide returns a grant, or a *[Refusal].
func Decide(known Known, peer Applicant, want Want) (Grant, error) {
	standing := known.Standing(peer.ID)
	if peer.Stage == CertificateDue && standing.Kind != Paired {
		return Grant{}, errTooEarly
	}
	if peer.Stage == NotGreeted && want.Purpose != Connect {
		return Grant{}, errTooEarly
	}
	grant, err := judge(known, peer, standing, want)
	if err != nil && peer.Stage == NotGreeted {
		return Grant{}, errTooEarly
	}
	return grant, err
}

// judge is Decide for a peer whose standing is final.
func judge(known Known, peer Applicant, standing Standing, want Want) (Grant, error) {
	if want.Purpose == 0 {
		return Grant{}, errNoPurpose
	}
	if !known.isMeant(standing, want.Target) {
		return Grant{}, errOtherPeer
	}
	if want.Purpose == SeeCertificate || want.Purpose == ExchangeNews {
		return judgeFleetMatter(known, peer, want)
	}
	if !peer.CanHavePairKey && !known.Rules.AdmitClassical {
		return Grant{}, refuseClassical(peer)
	}
	if want.Target.Member != "" {
		// The grant stays with this device, whatever becomes of the name.
		want.Target = Target{ID: peer.ID}
		want.AdmitStrangers = false
	}
	distrust := checkStanding(known, standing, want)
	if distrust == nil {
		return Grant{peer, want, standing}, nil
	}
	if admitsStrangers(known.Rules, want) {
		return Grant{applicant: peer, want: want}, nil
	}
	return Grant{}, distrust
}

// checkStanding returns nil if the peer counts as paired for what is wanted.
func checkStanding(known Known, standing Standing, want Want) error {
	if !standing.Trusted() {
		return known.refuseUntrusted(standing)
	}
	if listApplies(want) && !standing.Allow.Has(want.Service) {
		return refuseService(want.Service)
	}
	return nil
}

// listApplies reports whether the peer's list must have the service. A program that names its
// peer for a Share has chosen that peer itself.
func listApplies(want Want) bool {
	return want.Purpose == Serve || want.Purpose == Share && want.Target.Anyone
}

func admitsStrangers(rules Rules, want Want) bool {
	if !want.AdmitStrangers {
		return false
	}
	return rules.AdmitStrangers || want.Purpose == Pair
}

// judgeFleetMatter admits a peer that has shown a certificate of the fleet. The certificate may be
// expired or revoked: whoever brings news, the fleet key has signed it. Of two devices that have
// not met, one must show its certificate first, so for that it is enough to know the public key.
func judgeFleetMatter(known Known, peer Applicant, want Want) (Grant, error) {
	hasShown := known.Fleet(want.Fleet).Member(peer.ID) != nil
	mayGoFirst := want.Purpose == SeeCertificate && peer.KnowsFleetKey
	if !hasShown && !mayGoFirst {
		return Grant{}, errStranger
	}
	return Grant{applicant: peer, want: want}, nil
}

// isMeant reports whether a device is one that a program has asked for.
func (k Known) isMeant(device Standing, target Target) bool {
	switch {
	case target.ID != "":
		return device.ID == target.ID
	case target.Member != "":
		return k.isMemberNamed(device, target.Member)
	}
	return target.Anyone
}

// Hopeless returns a *[Refusal] if a request that waits for one device can no longer be granted,
// because the device was unpaired or revoked. A request outlasts an expiry and a shorter list,
// since the device may come with a new certificate.
func Hopeless(known Known, want Want) error {
	standing := known.Standing(want.Target.ID)
	if standing.Trusted() || standing.Kind == Expired || admitsStrangers(known.Rules, want) {
		return nil
	}
	return known.refuseUntrusted(standing)
}

// NeedsPairKey reports whether all that programs exchange with a device must be under a pair key.
func (k Known) NeedsPairKey(id string) bool { return !k.Rules.AdmitClassical || k.Trusts(id) }
