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
)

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
}

func (e *ResetError) Error() string {
	if e.ByPeer {
		return cmp.Or(peersReasons[e.Reason], "the peer reset the channel")
	}
	return "the channel was reset on this side"
}
