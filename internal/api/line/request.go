// Package line reads and writes the lines of the socket protocol, for the
// server and the client alike. docs/socket.md is the reference.
package line

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// MaxLen is the length of a line in either direction, with its ending.
const MaxLen = 1024

// A Verb starts a request.
type Verb string

// The verbs.
const (
	Connect Verb = "CONNECT"
	Accept  Verb = "ACCEPT"
	Listen  Verb = "LISTEN"
	Meet    Verb = "MEET"
	Secret  Verb = "SECRET"
	Status  Verb = "STATUS"
	Monitor Verb = "MONITOR"
	Pair    Verb = "PAIR"
	Peers   Verb = "PEERS"
	Trust   Verb = "TRUST"
	Unpair  Verb = "UNPAIR"
	Label   Verb = "LABEL"
	Resolve Verb = "RESOLVE"
	Close   Verb = "CLOSE"
	Allow   Verb = "ALLOW"
	Fleet   Verb = "FLEET"
	Reset   Verb = "RESET"
)

// A grammar says what may follow a verb.
type grammar struct {
	argument string // what the word after the verb is, if there must be one
	options  []string
}

var channelGrammar = grammar{"a service name", []string{"paired", "peer", "adapter", "timeout", "guard"}}

var waitingGrammar = grammar{channelGrammar.argument, append(slices.Clip(channelGrammar.options), "wait")}

var grammars = map[Verb]grammar{
	Connect: waitingGrammar,
	Meet:    waitingGrammar,
	Accept:  channelGrammar,
	Listen:  channelGrammar,
	Secret:  {"a name", []string{"paired", "peer", "adapter", "timeout"}},
	Monitor: {},
	Pair:    {options: []string{"peer", "adapter", "timeout", "label", "allow", "setup-code"}},
	Peers:   {},
	Trust:   {"an ID", []string{"label", "allow"}},
	Allow:   {"a peer", []string{"allow"}},
	Fleet:   {"status, join, leave or revoke", []string{"keep"}},
	Reset:   {},
	Unpair:  {argument: "a peer"},
	Label:   {"a peer", []string{"label"}},
	Resolve: {argument: "a peer"},
	Close:   {"a channel", []string{"refused"}},
	Status:  {options: []string{"watch"}},
}

var namePattern = regexp.MustCompile(`^[a-z0-9._-]{1,64}$`)

// CheckName refuses what is not a service name.
func CheckName(name string) error {
	if namePattern.MatchString(name) {
		return nil
	}
	return fault.Quoting(fault.BadRequest, "bad service name %.80q; use 1 to 64 of a-z 0-9 . _ -", name)
}

// A Request is a client's line.
type Request struct {
	Verb        Verb
	Name        string
	Paired      bool
	Peer        string
	Adapter     string
	Timeout     time.Duration
	Label       string
	Allow       string
	Keep        bool
	Wait        bool
	Interactive bool // any verb takes it
	Guard       bool
	Watch       bool
	Refused     bool
	SetupCode   bool // it follows on a line of its own, so that no error can quote it

	// These are not part of the line. Early is sent right after it, and with EarlyIsAll
	// the client then finishes writing.
	Early      string
	EarlyIsAll bool
}

// ParseRequest reads one line, with or without its ending.
func ParseRequest(s string) (Request, error) {
	words := split(s)
	if len(words) == 0 {
		return Request{}, fault.New(fault.BadRequest, "the request is empty; try CONNECT name")
	}
	r := Request{Verb: Verb(strings.ToUpper(words[0]))}
	g, known := grammars[r.Verb]
	if !known {
		return r, fault.Quoting(fault.BadRequest, "unknown request %.40q; try CONNECT, ACCEPT, LISTEN, MEET, SECRET or STATUS", words[0])
	}
	if words = words[1:]; g.argument != "" {
		if len(words) == 0 {
			return r, fault.New(fault.BadRequest, fmt.Sprintf("%s needs %s", r.Verb, g.argument))
		}
		r.Name, words = unescape(words[0]), words[1:]
	}
	var seen []string
	for _, word := range words {
		if word == "interactive" {
			r.Interactive = true
			continue
		}
		key, value, hasValue := strings.Cut(word, "=")
		// A setup code in the wrong place must not be quoted.
		switch {
		case r.Verb == Pair && !slices.Contains(g.options, key):
			return r, fault.New(fault.BadRequest, fmt.Sprintf("unknown option; PAIR takes %q, and a setup code goes on the next line", g.options))
		case strings.Contains(key, "code") && hasValue:
			word = "(not shown)"
		}
		if !slices.Contains(g.options, key) || slices.Contains(seen, key) {
			return r, fault.New(fault.BadRequest, fmt.Sprintf("unknown or repeated option %.40q; %s takes %q", key, r.Verb, g.options))
		}
		seen = append(seen, key)
		if want := r.set(key, unescape(value), hasValue); want != "" {
			return r, fault.New(fault.BadRequest, fmt.Sprintf("bad option %.80q; write %s", word, want))
		}
	}
	return r, nil
}

// set stores one option. If it is malformed, set returns how it should look.
func (r *Request) set(key, value string, hasValue bool) (want string) {
	var ok bool
	switch key {
	case "paired":
		r.Paired, ok, want = true, !hasValue, key
	case "guard":
		r.Guard, ok, want = true, !hasValue, key
	case "wait":
		r.Wait, ok, want = true, !hasValue, key
	case "watch":
		r.Watch, ok, want = true, !hasValue, key
	case "refused":
		r.Refused, ok, want = true, !hasValue, key
	case "setup-code":
		r.SetupCode, ok, want = true, !hasValue, "setup-code, and the code on the next line"
	case "peer":
		r.Peer, ok, want = value, value != "", "peer=ID"
	case "adapter":
		r.Adapter, ok, want = value, value != "", "adapter=nfc0"
	case "label":
		r.Label, ok, want = value, value != "", "label=kitchen"
	case "allow":
		r.Allow, ok, want = value, value != "", "allow=ssh,files"
	case "keep":
		r.Keep, ok, want = true, !hasValue, key
	case "timeout":
		var err error
		r.Timeout, err = time.ParseDuration(value)
		ok, want = err == nil && r.Timeout >= 0, "timeout=30s, with a unit"
	}
	if ok {
		return ""
	}
	return want
}

// Check refuses a request that lacks its argument. On the line, the first option
// would be read in its place.
func (r Request) Check() error {
	if argument := grammars[r.Verb].argument; argument != "" && r.Name == "" {
		return fault.New(fault.BadRequest, fmt.Sprintf("%s is needed, but the one given is empty", argument))
	}
	return nil
}

// String returns the line, with its ending. No field can add a word or a line.
func (r Request) String() string {
	words := []string{string(r.Verb)}
	add := func(present bool, word string) {
		if present {
			words = append(words, word)
		}
	}
	add(r.Name != "", url.PathEscape(r.Name))
	add(r.Paired, "paired")
	add(r.Peer != "", "peer="+url.PathEscape(r.Peer))
	add(r.Adapter != "", "adapter="+url.PathEscape(r.Adapter))
	add(r.Timeout != 0, "timeout="+r.Timeout.String())
	add(r.Label != "", "label="+url.PathEscape(r.Label))
	add(r.Allow != "", "allow="+strings.ReplaceAll(url.PathEscape(r.Allow), "%2C", ","))
	add(r.Keep, "keep")
	add(r.Wait, "wait")
	add(r.Interactive, "interactive")
	add(r.Guard, "guard")
	add(r.Watch, "watch")
	add(r.Refused, "refused")
	add(r.SetupCode, "setup-code")
	return strings.Join(words, " ") + "\n"
}

func split(s string) []string {
	return strings.FieldsFunc(s, func(r rune) bool { return strings.ContainsRune(" \t\r\n", r) })
}

// unescape undoes %XX. A word that is not well escaped stands for itself.
func unescape(word string) string {
	if s, err := url.PathUnescape(word); err == nil {
		return s
	}
	return word
}
