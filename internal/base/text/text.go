// Package text reads the small text files that users give, and keeps what a peer or a user wrote
// from acting on a terminal, a log or a protocol line.
package text

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// Several scripts, and emoji, are spelt with these two.
const nonJoiner, joiner = '\u200c', '\u200d'

// Clean returns s as one line of printable UTF-8, at most limit bytes long.
// Control, line-breaking and direction-changing characters become U+FFFD.
func Clean(s string, limit int) string {
	var b strings.Builder
	for _, r := range s {
		r = clean(r)
		if b.Len()+utf8.RuneLen(r) > limit {
			break
		}
		b.WriteRune(r)
	}
	return b.String()
}

func clean(r rune) rune {
	if unicode.IsGraphic(r) || r == joiner || r == nonJoiner {
		return r
	}
	return utf8.RuneError
}
