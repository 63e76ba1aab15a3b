package vmtest

import (
	"regexp"
	"slices"
	"strings"
)

// A summary has at most these many names of failed cases, and lines of their messages.
const maxCases, maxMessageLines = 5, 8

var (
	failLine    = regexp.MustCompile(`(?m)^ *--- FAIL: (\S+)`)
	runningLine = regexp.MustCompile(`^=== (?:RUN|CONT|NAME) +(\S+)`)
)

// summarizeFailure names the subtests that failed in a guest, and quotes the first lines
// that the failed tests printed. On a CI server the whole log is often out of reach.
func summarizeFailure(output string) string {
	var failed, cases []string
	for _, m := range failLine.FindAllStringSubmatch(output, -1) {
		if failed = append(failed, m[1]); strings.Contains(m[1], "/") && len(cases) < maxCases {
			cases = append(cases, "\nfailed: "+m[1])
		}
	}
	var messages []string
	running := ""
	for line := range strings.Lines(output) {
		text := strings.TrimSpace(line)
		isMessage := strings.HasPrefix(line, " ") && text != "" && !strings.HasPrefix(text, "--- ")
		if m := runningLine.FindStringSubmatch(line); m != nil {
			running = m[1]
		} else if isMessage && slices.Contains(failed, running) || strings.HasPrefix(line, "panic: ") {
			messages = append(messages, "\n> "+text)
		}
	}
	return strings.Join(append(cases, messages[:min(len(messages), maxMessageLines)]...), "")
}
