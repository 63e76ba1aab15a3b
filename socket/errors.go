package socket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// A Code is a kind of error, for [errors.Is].
type Code string

func (c Code) Error() string { return string(c) }

// The codes.
const (
	ErrNoDaemon       Code = "no-daemon"       // the daemon cannot be reached
	ErrBadRequest     Code = "bad-request"     // a name or a value is malformed
	ErrTooLong        Code = "too-long"        // a name or a value is over its limit
	ErrUnknownService Code = "unknown-service" // no program on the peer has the name
	ErrNameInUse      Code = "name-in-use"     // another program has the name, or another peer the label
	ErrUnknownPeer    Code = "unknown-peer"    // a name does not mean exactly one known peer
	ErrNotPaired      Code = "not-paired"      // one side does not trust the other for this
	ErrRefused        Code = "refused"         // the peer, or a user, said no
	ErrUnconfirmed    Code = "unconfirmed"     // a pairing is stored here, and may not be on the peer
	ErrDenied         Code = "denied"          // this user may not do that
	ErrTimeout        Code = "timeout"
	ErrLimit          Code = "limit"     // there are too many requests or channels
	ErrCancelled      Code = "cancelled" // the daemon is stopping
	ErrFailed         Code = "failed"    // anything else that the daemon reports
)

// ErrMayHaveArrived matches, besides any code, the error of a request that the peer's program may
// have acted on. Making that request again could do the same thing twice.
const ErrMayHaveArrived Code = "may-have-arrived"

// An Error is the daemon's refusal of a request.
type Error struct {
	Code    string // that of a [Code]
	Message string // for people

	origin fault.Error // the parts of Message, and the advice
}

func (e *Error) Error() string { return e.Message + " (" + e.Code + ")" }

// Timeout reports whether the wait ran out, as in net.Error.
func (e *Error) Timeout() bool { return e.Code == string(ErrTimeout) }

// Temporary is always false. It is here for net.Error, which has deprecated it.
func (e *Error) Temporary() bool { return false }

// Is matches the error's [Code], and [ErrMayHaveArrived] if that applies. A timeout also matches
// os.ErrDeadlineExceeded and context.DeadlineExceeded.
func (e *Error) Is(target error) bool {
	switch target {
	case ErrMayHaveArrived:
		return e.origin.MayHaveArrived
	case os.ErrDeadlineExceeded, context.DeadlineExceeded:
		return e.Timeout()
	}
	return target == Code(e.Code)
}

// Unwrap returns what an administrator could do with the nfcsec command, or nil. That is no
// part of the message.
func (e *Error) Unwrap() error {
	advice := e.origin.Advice
	switch {
	case e.origin.MayHaveArrived: // nfcsec send takes the cause from the chain, and has a warning of its own.
		words := string(cmp.Or(advice, "see nfcsec status on the peer"))
		return fmt.Errorf("%s%.0w%.0w", words, advice, &e.origin)
	case advice != "":
		return advice
	}
	return nil
}

func public(err error) error {
	if errors.As(err, new(control.Unanswered)) {
		return fmt.Errorf("%w%.0w", err, ErrMayHaveArrived)
	}
	if f, ok := errors.AsType[*fault.Error](err); ok {
		origin := fault.Error{Code: f.Code, Cause: f.Cause, Advice: f.Advice, MayHaveArrived: f.MayHaveArrived}
		return &Error{Code: string(f.Code), Message: f.Advise("").Error(), origin: origin}
	}
	if errors.Is(err, control.ErrNoDaemon) {
		return fmt.Errorf("%w%.0w", err, ErrNoDaemon)
	}
	return err
}
