// Package fault names the ways in which a client's request can fail. The codes
// are a public promise: every front reports the same ones.
package fault

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// A Code is the word after ERR.
type Code string

// The codes. docs/socket.md says what each means.
const (
	BadRequest     Code = "bad-request"
	TooLong        Code = "too-long"
	UnknownService Code = "unknown-service"
	NameInUse      Code = "name-in-use"
	UnknownPeer    Code = "unknown-peer"
	NotPaired      Code = "not-paired"
	Refused        Code = "refused"
	Denied         Code = "denied"
	Timeout        Code = "timeout"
	Limit          Code = "limit"
	Unconfirmed    Code = "unconfirmed"
	Cancelled      Code = "cancelled"
	Failed         Code = "failed"
)

// Advice is a cure that names a command or a flag. It is for whoever runs those, and not for the
// users of an app, so the Go client keeps it apart, in its errors' chains.
type Advice string

func (a Advice) Error() string { return string(a) }

// An Error says why a request failed. Code decides by its fields, and never by its words.
// An Error is never changed; its methods return copies.
type Error struct {
	Code   Code
	Cause  string // what went wrong, with any cure that names no command
	Advice Advice // may be empty

	// MayHaveArrived says that the peer's program may have acted on the request, so that
	// sending it again could do the same thing twice.
	MayHaveArrived bool

	// MayYetMeet goes with UnknownPeer. It says that the name can only be that of a fleet's
	// member that this device has not met, so a request may wait for that member.
	MayYetMeet bool

	fromWords bool
	wrapped   error
}

// New returns an Error with no advice.
func New(code Code, cause string) *Error { return &Error{Code: code, Cause: cause} }

// Quoting returns an Error whose cause is format with text, which a peer or
// a user chose, quoted in place of its one %q.
func Quoting(code Code, format, text string) *Error {
	return New(code, fmt.Sprintf(format, text))
}

// From returns the first Error in err's chain, or else gives err a code. Words that fmt.Errorf
// has put round an Error are lost, so add those with [Wrap].
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if errors.Is(err, context.Canceled) {
		return &Error{Code: Cancelled, Cause: "the request was cancelled, or the daemon is stopping", wrapped: err}
	}
	return &Error{Code: Failed, Cause: err.Error(), wrapped: err}
}

// Wrap returns err with what was being done before its cause.
func Wrap(what string, err error) *Error {
	e := *From(err)
	e.Cause = what + ": " + e.Cause
	e.wrapped = err
	return &e
}

// As returns err with another code.
func As(code Code, err error) *Error {
	e := *From(err)
	e.Code = code
	e.wrapped = err
	return &e
}

// InDoubt returns err as the failure of a request that may have arrived.
func InDoubt(err error) *Error {
	e := *From(err)
	e.MayHaveArrived = true
	e.wrapped = err
	return &e
}

// MayHaveArrived reports whether the peer's program may have acted on the request that failed with err.
func MayHaveArrived(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.MayHaveArrived
}

// Is reports whether err has the code.
func Is(err error, code Code) bool { return err != nil && From(err).Code == code }

// Advise returns e with this advice.
func (e *Error) Advise(advice Advice) *Error {
	advised := *e
	advised.Advice = advice
	return &advised
}

func (e *Error) Unwrap() error { return e.wrapped }

func (e *Error) Error() string { return e.Words(math.MaxInt) }

// ArrivalWarning is what people are told of a request that may have arrived. Released clients
// search a message for these words, so they cannot change.
const ArrivalWarning = "the peer may have got the first bytes; check there before you send them again"

// Words returns the message for people: the cause, the warning that the request may have
// arrived, and the advice. The message is one line of printable text, of at most limit bytes.
// The advice is shortened first, then the cause, and the warning never.
func (e *Error) Words(limit int) string {
	var warning string
	if e.MayHaveArrived {
		warning = "; " + ArrivalWarning
	}
	message := text.Clean(e.Cause, limit-len(warning)) + warning
	if e.Advice != "" {
		message += text.Clean("; "+string(e.Advice), limit-len(message))
	}
	return message
}
