package session

// A Reason is the body of a RESET frame.
type Reason uint64

// The reasons. One that is not known counts as Aborted.
const (
	Aborted Reason = iota
	NoService
	Refused
	NotPaired
	TooMany
)

// A ResetError reports a stream that one side broke off.
type ResetError struct {
	Reason Reason
	ByPeer bool
}

func (e *ResetError) Error() string {
	if e.ByPeer {
		return "the peer reset the channel"
	}
	return "the channel was reset on this side"
}
