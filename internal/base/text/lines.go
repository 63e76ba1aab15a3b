package text

import (
	"io"
	"regexp"
	"strings"
	"sync"
	"unicode/utf8"

	"golang.org/x/text/runes"
	"golang.org/x/text/transform"
)

// TailSize is how many bytes a Tail keeps.
const TailSize = 4096

// colours matches the escape sequences that programs colour their output with.
var colours = regexp.MustCompile(`\x1b\[[0-9;]*[mK]`)

// WithoutColours removes those sequences from s.
func WithoutColours(s string) string { return colours.ReplaceAllString(s, "") }

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// cleanInLines is what Clean does to a character, but keeps tabs and line ends.
func cleanInLines(r rune) rune {
	if r == '\t' || r == '\n' || r == '\r' {
		return r
	}
	return clean(r)
}

// NewCleanWriter returns a writer that passes on only printable UTF-8, tabs and line ends. All else
// becomes U+FFFD. The first bytes of a character wait for the rest.
func NewCleanWriter(w io.Writer) io.Writer { return transform.NewWriter(w, runes.Map(cleanInLines)) }

// A Tail keeps the end of what a program has written. It is safe for concurrent use, and the zero Tail is empty.
type Tail struct {
	mu   sync.Mutex
	kept string
	cut  bool
}

// Write never fails.
func (t *Tail) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cut = t.cut || len(t.kept)+len(b) > TailSize
	t.kept = lastBytes(t.kept + string(b))
	return len(b), nil
}

// String returns at most TailSize bytes of printable UTF-8, tabs and line feeds.
func (t *Tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return lastBytes(t.cleaned())
}

// IsCut reports whether String lacks the start of what was written.
func (t *Tail) IsCut() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.cut || len(t.cleaned()) > TailSize
}

func (t *Tail) cleaned() string {
	return strings.Map(cleanInLines, lineEnds.Replace(WithoutColours(t.kept)))
}

// lastBytes cuts s to its last TailSize bytes, and not in the middle of a character.
func lastBytes(s string) string {
	if len(s) <= TailSize {
		return s
	}
	s = s[len(s)-TailSize:]
	for range utf8.UTFMax - 1 {
		if !utf8.RuneStart(s[0]) {
			s = s[1:]
		}
	}
	return s
}
