package line

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// A Field is one key=value of an OK line.
type Field struct{ Key, Value string }

// none stands for an empty value, such as the ID of a peer that has none.
const none = "-"

// OK returns the line that grants a request.
func OK(fields ...Field) string {
	var b strings.Builder
	b.WriteString("OK")
	for _, f := range fields {
		value := url.PathEscape(f.Value)
		switch value {
		case "":
			value = none
		case none:
			value = "%2D"
		}
		fmt.Fprintf(&b, " %s=%s", f.Key, value)
	}
	return b.String() + "\n"
}

// Err returns the line that refuses a request.
func Err(err error) string {
	f := fault.From(err)
	start := fmt.Sprintf("ERR %s ", f.Code)
	return start + f.Words(MaxLen-len(start)-len("\n")) + "\n"
}

// Waiting returns a line that tells a client what is wrong while its request goes on.
func Waiting(message string) string { return text.Clean(waiting+message, MaxLen-1) + "\n" }

const waiting = "WAITING "

// ParseWaiting returns the message of such a line.
func ParseWaiting(s string) (message string, ok bool) {
	return strings.CutPrefix(text.Clean(strings.TrimRight(s, "\r\n"), MaxLen), waiting)
}

// YesNo is how a field says true or false.
func YesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

// ParseReply returns the fields of an OK line, or the *fault.Error of an ERR line.
func ParseReply(s string) (map[string]string, error) {
	if rest, ok := strings.CutPrefix(strings.TrimRight(s, "\r\n"), "ERR "); ok {
		code, message, _ := strings.Cut(text.Clean(rest, MaxLen), " ")
		return nil, fault.New(fault.Code(code), message)
	}
	words := split(s)
	if len(words) == 0 || words[0] != "OK" {
		return nil, fmt.Errorf("the answer %.40q is neither OK nor ERR; is this nfcsecd's socket?", s)
	}
	fields := map[string]string{}
	for _, word := range words[1:] {
		if key, value, _ := strings.Cut(word, "="); value != none {
			fields[key] = unescape(value)
		}
	}
	return fields, nil
}
