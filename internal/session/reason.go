package session

import "github.com/nfcsecd/nfcsecd/internal/api/fault"

// A Reason is the body of a RESET frame.
type Reason uint64

// The reasons. One that is not known counts as Aborted.
const (
	Aborted Reason = iota
	NoService
	Refused
	NotPaired
	TooMany
	ServiceRefused // the program that took the stream could not pass it on
	ProgramDied
	DaemonStopping

	// These say more exactly why a side is NotPaired.
	NotAllowed
	Expired
	Revoked
)

// ForLackOfTrust reports whether r is NotPaired, or one of its kinds.
func (r Reason) ForLackOfTrust() bool { return r == NotPaired || r >= NotAllowed && r <= Revoked }

// knownTo returns the closest reason that a peer with these features knows.
func (r Reason) knownTo(can Features) Reason {
	if r.ForLackOfTrust() && !can.Fleets {
		return NotPaired
	}
	return r
}

// A ResetError reports a stream that one side broke off.
type ResetError struct {
	Reason Reason
	ByPeer bool
}

var peersReasons = map[Reason]*fault.Error{
	NotPaired: fault.New(fault.Failed, "the peer is no longer paired with this device").
		Advise("run nfcsec pair on both"),
	ServiceRefused: fault.New(fault.Failed, "the peer's local service refused the connection; start that service on the peer"),
	ProgramDied:    fault.New(fault.Failed, "the peer's program failed, or was stopped, before it closed the channel"),
	DaemonStopping: fault.New(fault.Failed, "the peer's daemon stopped"),
	NotAllowed: fault.New(fault.Failed, "the peer knows this device, but does not allow it this service").
		Advise("run nfcsec allow on the peer, or get a certificate that lists it"),
	Expired: fault.New(fault.Failed, "the peer says that this device's certificate has expired; get a new one, or check the peer's clock, and in its journal what has moved its time"),
	Revoked: fault.New(fault.Failed, "the peer says that the fleet key has revoked this device's certificate; ask for a new one"),
}

func (e *ResetError) Error() string { return e.Unwrap().Error() }

// Unwrap returns the reset as a program is told of it.
func (e *ResetError) Unwrap() error {
	switch {
	case !e.ByPeer:
		return fault.New(fault.Failed, "the channel was reset on this side")
	case peersReasons[e.Reason] != nil:
		return peersReasons[e.Reason]
	}
	return fault.New(fault.Failed, "the peer reset the channel")
}
