package line

import (
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"unicode/utf8"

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

// Err returns the line that refuses r.
func (r Request) Err(err error) string {
	f := fault.From(err)
	return r.faultLine(fmt.Sprintf("ERR %s ", f.Code), f)
}

// Waiting returns a line that tells the client what is wrong while r goes on.
func (r Request) Waiting(problem error) string { return r.faultLine(waiting, fault.From(problem)) }

const waiting = "WAITING "

// A faultObject is what follows ERR and its code, or WAITING, for a request with the option json.
type faultObject struct {
	Cause          string `json:"cause"`
	Advice         string `json:"advice,omitempty"`
	MayHaveArrived bool   `json:"may_have_arrived"`
	MayYetMeet     bool   `json:"may_yet_meet,omitempty"`
}

func (r Request) faultLine(start string, f *fault.Error) string {
	room := MaxLen - len(start) - len("\n")
	if !r.JSON {
		return start + f.Words(room) + "\n"
	}
	object := faultObject{text.Clean(f.Cause, room), text.Clean(string(f.Advice), room), f.MayHaveArrived, f.MayYetMeet}
	for {
		encoded, _ := json.Marshal(object) // Every value has an encoding.
		excess := len(encoded) - room
		if excess <= 0 {
			return start + string(encoded) + "\n"
		}
		const longestEscape = len(`\u003c`)
		cut := max(1, excess/longestEscape)
		if object.Advice != "" {
			object.Advice = text.Clean(object.Advice, len(object.Advice)-cut)
		} else {
			object.Cause = text.Clean(object.Cause, len(object.Cause)-cut)
		}
	}
}

// parseFault reads what follows ERR and its code, or WAITING.
func parseFault(code fault.Code, rest string) *fault.Error {
	var object faultObject
	err := json.Unmarshal([]byte(rest), &object)
	if err != nil {
		return fault.FromWords(code, rest)
	}
	f := fault.New(code, text.Clean(object.Cause, MaxLen))
	f.Advice = fault.Advice(text.Clean(object.Advice, MaxLen))
	f.MayHaveArrived = object.MayHaveArrived
	f.MayYetMeet = object.MayYetMeet
	return f
}

// ParseWaiting returns the problem that a WAITING line tells of, or nil for any other line.
func ParseWaiting(s string) *fault.Error {
	rest, ok := strings.CutPrefix(printable(s), waiting)
	if !ok {
		return nil
	}
	return parseFault(fault.Failed, rest)
}

func printable(s string) string { return text.Clean(strings.TrimRight(s, "\r\n"), MaxLen) }

// IsFull reports whether a line is so long that the daemon may have cut its end off.
func IsFull(s string) bool { return len(s) >= MaxLen-utf8.UTFMax }

// YesNo is how a field says true or false.
func YesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

// ParseReply returns the fields of an OK line, or the *fault.Error of an ERR line.
func ParseReply(s string) (map[string]string, error) {
	if refusal, ok := strings.CutPrefix(printable(s), "ERR "); ok {
		code, rest, _ := strings.Cut(refusal, " ")
		return nil, parseFault(fault.Code(code), rest)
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
