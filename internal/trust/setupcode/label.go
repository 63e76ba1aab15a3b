package setupcode

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"unicode/utf8"
)

// A setup label's text is a code, 70 bits of a hash of the device's ID, and a 10-bit check of both.
const (
	pinLen, labelCheckLen = 14, 2

	codeLen  = randomLen + checkLen
	labelLen = codeLen + pinLen + labelCheckLen
)

// A Label is what is printed on a board. Whoever reads it can pair with the board, but cannot
// pose as the board, since that takes a key whose ID has the same hash.
type Label struct {
	Code
	pin string
}

// NewLabel returns that of the device with an ID.
func NewLabel(c Code, id string) Label { return Label{c, hashLetters("pin "+id, pinLen)} }

func hashLetters(s string, n int) string {
	sum := sha256.Sum256([]byte("nfcsecd/1 label " + s))
	return letters(sum[:n])
}

// Pins reports whether this is the setup label of the device with an ID.
func (l Label) Pins(id string) bool { return id != "" && l == NewLabel(l.Code, id) }

// Text returns the setup label as people see it. It is a secret.
func (l Label) Text() string {
	s := l.random + l.check() + l.pin
	return inGroups(s + hashLetters("check "+s, labelCheckLen))
}

// ParseLabel reads a setup label as someone typed, pasted or scanned it. An error never quotes the text.
func ParseLabel(typed string) (Label, error) {
	s := normalise(typed)
	switch n := utf8.RuneCountInString(s); {
	case n == codeLen:
		return Label{}, errors.New("this is a bare setup code, which does not say which board is meant; give the whole setup label or, for a board that has only a code, use nfcsec pair --code-file")
	case n != labelLen:
		return Label{}, fmt.Errorf("the setup label has %d letters and digits, and not %d; give its text alone", n, labelLen)
	}
	l := Label{Code{s[:randomLen]}, s[codeLen:][:pinLen]}
	if len(s) != labelLen || normalise(l.Text()) != s {
		return Label{}, errors.New("the setup label has a typing mistake; copy it exactly")
	}
	return l, nil
}
