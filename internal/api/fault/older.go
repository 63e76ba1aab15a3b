package fault

import (
	"errors"
	"regexp"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// An older daemon lacks the option json, and gives its faults only as words for people. This file
// is the one place that searches a message, and what it searches for is what releases say.

var (
	namesCommand = regexp.MustCompile(`\bnfcsec [a-z]|start nfcsecd|(^|\s)--[a-z]|the group nfcsec`)
	warnsOfBytes = regexp.MustCompile(`(; the peer|, but) may have got the first bytes(; check there before you send them again)?`)
	lacksAccess  = regexp.MustCompile(`pcscd has refused access|may not open the serial port|CAP_NET_ADMIN`)
	namesNobody  = regexp.MustCompile(`" (names no known peer|is neither the label)`)
)

// FromWords returns the fault that an older daemon's message tells of. Its MayYetMeet says only
// that the name is free, and not whether the device is in a fleet.
func FromWords(code Code, message string) *Error {
	e := &Error{Code: code, fromWords: true}
	e.MayHaveArrived = warnsOfBytes.MatchString(message)
	e.MayYetMeet = code == UnknownPeer && namesNobody.MatchString(message)
	e.Cause, e.Advice = splitAdvice(warnsOfBytes.ReplaceAllString(message, ""))
	if code == BadRequest && strings.Contains(message, `option "setup-code"`) {
		e.Cause = "the daemon on this device is older, and has no setup codes; upgrade or restart it"
	}
	return e
}

// IsFromWords reports whether err is a fault that FromWords has made.
func IsFromWords(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.fromWords
}

// LeavesInDoubt reports whether err is an older daemon's fault whose code shows no refusal. Such
// a daemon does not always say that a request may have arrived.
func LeavesInDoubt(err error) bool {
	if !IsFromWords(err) {
		return false
	}
	switch From(err).Code {
	case BadRequest, TooLong, UnknownService, UnknownPeer, NotPaired, Refused, Denied, Limit:
		return false
	default:
		return true
	}
}

// splitAdvice cuts a message before the first clause, after the cause, that names a command.
func splitAdvice(message string) (string, Advice) {
	clauses := strings.Split(message, "; ")
	for i := 1; i < len(clauses); i++ {
		if namesCommand.MatchString(clauses[i]) {
			return strings.Join(clauses[:i], "; "), Advice(strings.Join(clauses[i:], "; "))
		}
	}
	return message, ""
}

// CompleteOlderStatus fills in the keys that an older daemon's status lacks.
func CompleteOlderStatus(s *report.Status) {
	for i, p := range s.Peers {
		s.Peers[i].Admitted = p.Paired || !s.RequirePaired
	}
	for _, channels := range [][]report.Channel{s.Channels, s.Ended} {
		for i, c := range channels {
			_, advice := splitAdvice(c.Reason)
			channels[i].Advice = string(advice)
		}
	}
	for i, a := range s.Adapters {
		switch {
		case strings.Contains(a.Error, "pcscd is not running"):
			s.Adapters[i].Problem = report.NoPCSCD
		case lacksAccess.MatchString(a.Error):
			s.Adapters[i].Problem = report.Denied
		}
	}
}
