// Package names has the forms in which people write a device's label or ID.
package names

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

const (
	// MaxLabel is the length of a label, in bytes. It has room for any peer's own name.
	MaxLabel = 64

	// SafePrefix is how many digits of an ID it takes to name a device that is not
	// paired. Anyone can make a key whose ID starts with a few chosen digits.
	SafePrefix = 16

	// SelfNamedSuffix ends, in a fleet, each label that a paired device gave itself. No certificate
	// is signed with such a name.
	SelfNamedSuffix = ".paired"
)

var (
	idPattern  = regexp.MustCompile(`^[0-9a-f]{64}$`)
	hexPattern = regexp.MustCompile(`^[0-9a-f]{1,64}$`)
)

// IsID reports whether s is a whole ID in its stored form.
func IsID(s string) bool { return idPattern.MatchString(s) }

// Fold returns the form in which labels are compared. It removes the differences that
// typing, pasting and other programs introduce: case (ssh lowers it), Unicode form,
// invisible characters, extra spaces and enclosing quotes.
func Fold(name string) string {
	if !strings.ContainsFunc(name, mayFold) {
		return name
	}
	name = strings.Map(func(r rune) rune {
		switch {
		case unicode.Is(unicode.Cf, r):
			return -1
		case unicode.Is(unicode.Pd, r):
			return '-'
		case r == '‘' || r == '’':
			return '\''
		}
		return r
	}, name)
	name = norm.NFKC.String(cases.Fold().String(norm.NFKC.String(name)))
	name = strings.TrimFunc(name, func(r rune) bool { return unicode.IsSpace(r) || r == '`' || unicode.Is(unicode.Quotation_Mark, r) })
	return strings.Join(strings.Fields(name), " ")
}

// mayFold is false for the characters of most names, which Fold leaves as they are.
func mayFold(r rune) bool {
	isPlain := r >= 'a' && r <= 'z' || r >= '0' && r <= '9' || r == '-' || r == '.'
	return !isPlain
}

// Same reports whether two names are equal, compared as Fold does.
func Same(a, b string) bool { return Fold(a) == Fold(b) }

// IDPrefix returns name as the start of an ID, or "" if it cannot be one. Beyond what
// Fold allows, the digits may follow "0x", be grouped by spaces, colons or hyphens,
// and be followed by dots.
func IDPrefix(name string) string {
	digits := strings.TrimRight(strings.TrimPrefix(Fold(name), "0x"), ".")
	digits = strings.NewReplacer(" ", "", ":", "", "-", "").Replace(digits)
	if !hexPattern.MatchString(digits) {
		return ""
	}
	return digits
}

// CheckLabel refuses what cannot be the name of a device.
func CheckLabel(label string) error {
	switch trimmed := strings.TrimSpace(label); {
	case Fold(label) == "" || text.Clean(trimmed, MaxLabel) != trimmed:
		return fault.New(fault.BadRequest, fmt.Sprintf("bad label; use 1 to %d bytes of printable text", MaxLabel))
	case IsID(IDPrefix(label)):
		return fault.New(fault.BadRequest, "bad label: it looks like an ID; use a name")
	}
	return nil
}
