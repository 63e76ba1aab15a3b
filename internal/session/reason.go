package session

import "cmp"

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

// inVersion returns the closest reason that a version of the protocol has.
func (r Reason) inVersion(v byte) Reason {
	if r.ForLackOfTrust() && v < versionWithFleets {
		return NotPaired
	}
	return r
}

// A ResetError reports a stream that one side broke off.
type ResetError struct {
	Reason Reason
	ByPeer bool
}

var peersReasons = map[Reason]string{
	NotPaired:      "the peer is no longer paired with this device; run nfcsec pair on both",
	ServiceRefused: "the peer's local service refused the connection; start that service on the peer",
	ProgramDied:    "the peer's program failed, or was stopped, before it closed the channel",
	DaemonStopping: "the peer's daemon stopped",
	NotAllowed:     "the peer knows this device, but does not allow it this service; run nfcsec allow on the peer, or get a certificate that lists it",
	Expired:        "the peer says that this device's certificate has expired; get a new one from the fleet's owner, or check the peer's clock",
	Revoked:        "the peer says that the fleet's owner has revoked this device's certificate; ask the owner for a new one",
}

func (e *ResetError) Error() string {
	if e.ByPeer {
		return cmp.Or(peersReasons[e.Reason], "the peer reset the channel")
	}
	return "the channel was reset on this side"
}
