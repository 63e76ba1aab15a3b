package fault

import (
	"regexp"
	"slices"
	"strings"
)

var namesCommand = regexp.MustCompile(`\bnfcsec [a-z]|start nfcsecd|(^|\s)--[a-z]|the group nfcsec`)

// SplitAdvice cuts a message before the first clause, after the cause, that names a command.
func SplitAdvice(message string) (string, Advice) {
	clauses := strings.Split(message, "; ")
	for i := 1; i < len(clauses); i++ {
		if namesCommand.MatchString(clauses[i]) {
			warnings := slices.DeleteFunc(slices.Clone(clauses[i:]), func(c string) bool { return !strings.Contains(c, arrivalPhrase) })
			advice := slices.DeleteFunc(slices.Clone(clauses[i:]), func(c string) bool { return slices.Contains(warnings, c) })
			return strings.Join(append(clauses[:i:i], warnings...), "; "), Advice(strings.Join(advice, "; "))
		}
	}
	return message, ""
}

// ArrivalPhrase is what a daemon of release 0.3.0 says of a request that may have arrived.
const ArrivalPhrase = arrivalPhrase
