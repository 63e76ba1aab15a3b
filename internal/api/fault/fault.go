// Package fault names the ways in which a client's request can fail. The codes
// are a public promise: every front reports the same ones.
package fault

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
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

// An Error is a code, and a message that names the cause and the cure.
type Error struct {
	Code    Code
	Message string
}

func (e *Error) Error() string { return e.Message }

// New returns an *Error.
func New(code Code, message string) error { return &Error{code, message} }

// Quoting returns an *Error whose message is format with text, which a peer or
// a user chose, quoted in place of its one %q.
func Quoting(code Code, format, text string) error {
	return New(code, fmt.Sprintf(format, text))
}

// From gives any error a code.
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if errors.Is(err, context.Canceled) {
		return &Error{Cancelled, "the request was cancelled, or the daemon is stopping"}
	}
	return &Error{Failed, err.Error()}
}

// MayHaveArrived is part of the message of each error after which the peer's program may have
// acted on a request's early bytes.
const MayHaveArrived = "may have got the first bytes"

// Advice is the part of a message that names a command or a flag. It is for whoever runs those,
// and not for the users of an app, so the Go client keeps it apart, in its errors' chains.
type Advice string

func (a Advice) Error() string { return string(a) }

var namesCommand = regexp.MustCompile(`\bnfcsec [a-z]|start nfcsecd|(^|\s)--[a-z]|the group nfcsec`)

// SplitAdvice cuts a message before the first clause, after the cause, that names a command.
func SplitAdvice(message string) (string, Advice) {
	clauses := strings.Split(message, "; ")
	for i := 1; i < len(clauses); i++ {
		if namesCommand.MatchString(clauses[i]) {
			warnings := slices.DeleteFunc(slices.Clone(clauses[i:]), func(c string) bool { return !strings.Contains(c, MayHaveArrived) })
			advice := slices.DeleteFunc(slices.Clone(clauses[i:]), func(c string) bool { return slices.Contains(warnings, c) })
			return strings.Join(append(clauses[:i:i], warnings...), "; "), Advice(strings.Join(advice, "; "))
		}
	}
	return message, ""
}
