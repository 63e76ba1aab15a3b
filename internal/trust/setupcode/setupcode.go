// Package setupcode makes and reads the codes by which two devices pair with no question.
//
// A code is 100 random bits and a 20-bit check, as 24 characters of Crockford's Base32.
// It is too long to guess, so a proof of it may be shown to anyone.
package setupcode

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

const (
	alphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"

	randomLen = 20
	checkLen  = 4
	groupLen  = 4
)

// A Code is a valid setup code. It is a secret, so printing it shows nothing; use Reveal.
type Code struct{ random string }

// New returns a fresh code.
func New() Code {
	var random [randomLen]byte
	rand.Read(random[:])
	return Code{letters(random[:])}
}

// letters returns one character for the low five bits of each byte.
func letters(b []byte) string {
	s := make([]byte, len(b))
	for i := range b {
		s[i] = alphabet[int(b[i])%len(alphabet)]
	}
	return string(s)
}

func (c Code) check() string {
	sum := sha256.Sum256([]byte("nfcsecd/1 setup code " + c.random))
	return letters(sum[:checkLen])
}

// Key is what the two sides prove to each other.
func (c Code) Key() []byte { return []byte(c.random) }

// Reveal returns the code as people see it.
func (c Code) Reveal() string {
	return inGroups(c.random + c.check())
}

func inGroups(s string) string {
	var groups []string
	for ; s != ""; s = s[groupLen:] {
		groups = append(groups, s[:groupLen])
	}
	return strings.Join(groups, "-")
}

// Format keeps the code out of logs and messages.
func (Code) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(setup code)") }

var lookalikes = strings.NewReplacer("O", "0", "I", "1", "L", "1")

// normalise removes the differences that typing and pasting introduce.
func normalise(typed string) string {
	s := strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.White_Space, unicode.Dash, unicode.Cf) || r == 0 {
			return -1
		}
		return unicode.ToUpper(r)
	}, norm.NFKC.String(typed))
	return lookalikes.Replace(strings.Trim(s, `"'`))
}

// Parse reads a code as someone typed or pasted it. Case, spaces and hyphens do not
// matter. An error never quotes the text.
func Parse(typed string) (Code, error) {
	const cure = "; copy it exactly as nfcsec setup-code printed it"
	s := normalise(typed)
	for i, r := range []rune(s) {
		if !strings.ContainsRune(alphabet, r) {
			return Code{}, fmt.Errorf("character %d of the setup code is one that no code has"+cure, i+1)
		}
	}
	if len(s) != randomLen+checkLen {
		return Code{}, fmt.Errorf("the setup code has %d letters and digits, and not %d"+cure, len(s), randomLen+checkLen)
	}
	if c := (Code{s[:randomLen]}); c.check() == s[randomLen:] {
		return c, nil
	}
	return Code{}, errors.New("the setup code has a typing mistake, or was made up" + cure)
}
