package vmtest

import (
	"regexp"
	"slices"
	"strings"
)

// narrow turns the host's -run pattern into one for the guest: exactly test,
// then whatever the pattern asks for beneath it. hostOnly are levels under test
// that the guest lacks. ok is false if the pattern excludes them.
func narrow(pattern, test string, hostOnly ...string) (guest string, ok bool) {
	names := strings.Split(test, "/")
	exact := make([]string, len(names))
	for i, name := range names {
		exact[i] = "^" + regexp.QuoteMeta(name) + "$"
	}
	names = append(names, hostOnly...)

	var alternatives []string
	for _, alternative := range splitOutside(pattern, '|') {
		levels := splitOutside(alternative, '/')
		shared := min(len(levels), len(names))
		if slices.EqualFunc(levels[:shared], names[:shared], matches) {
			alternatives = append(alternatives, strings.Join(slices.Concat(exact, levels[shared:]), "/"))
		}
	}
	return strings.Join(alternatives, "|"), len(alternatives) > 0
}

// matches treats a space as package testing does in names: as an underscore.
func matches(level, name string) bool {
	ok, err := regexp.MatchString(strings.ReplaceAll(level, " ", "_"), strings.ReplaceAll(name, " ", "_"))
	return ok && err == nil
}

// splitOutside splits a regular expression where sep is neither escaped nor
// inside brackets or parentheses.
func splitOutside(pattern string, sep byte) []string {
	var parts []string
	start, depth, inClass := 0, 0, false
	for i := 0; i < len(pattern); i++ {
		switch c := pattern[i]; {
		case c == '\\':
			i++
		case inClass || c == '[':
			inClass = c != ']'
		case c == '(':
			depth++
		case c == ')':
			depth--
		case c == sep && depth == 0:
			parts = append(parts, pattern[start:i])
			start = i + 1
		}
	}
	return append(parts, pattern[start:])
}
