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

var namePattern = regexp.MustCompile(`^[a-z0-9._-]{1,64}$`)

// CheckName refuses what is not a service name.
func CheckName(name string) error {
	if namePattern.MatchString(name) {
		return nil
	}
	return fault.Quoting(fault.BadRequest, "bad service name %.80q; use 1 to 64 of a-z 0-9 . _ -", name)
}

// A Request is a client's line. An option that its verb does not take is not written.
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
	Interactive bool
	JSON        bool // what follows ERR and WAITING is to be an object
	Guard       bool
	Watch       bool
	Refused     bool
	SetupCode   bool // it follows on a line of its own, so that no error can quote it

	// These are not part of the line. Early is sent right after it, and with EarlyIsAll
	// the client then finishes writing.
	Early      string
	EarlyIsAll bool
}

// ActsEarly reports whether the peer's program can act on r before the daemon has answered.
// An end with no bytes before it is a whole request too.
func (r Request) ActsEarly() bool { return r.Verb == Connect && (r.Early != "" || r.EarlyIsAll) }

// ParseRequest reads one line, with or without its ending. After an error in an option, the
// request's JSON still says in which form the client wants that error.
func ParseRequest(s string) (Request, error) {
	words := split(s)
	if len(words) == 0 {
		return Request{}, fault.New(fault.BadRequest, "the request is empty; try CONNECT name")
	}
	r := Request{Verb: Verb(strings.ToUpper(words[0]))}
	g, known := grammars[r.Verb]
	if !known {
		r.JSON = slices.Contains(words, optionJSON)
		return r, fault.Quoting(fault.BadRequest, "unknown request %.40q; try CONNECT, ACCEPT, LISTEN, MEET, SECRET or STATUS", words[0])
	}
	words = words[1:]
	if g.argument != "" {
		if len(words) == 0 {
			return r, fault.New(fault.BadRequest, fmt.Sprintf("%s needs %s", r.Verb, g.argument))
		}
		r.Name = unescape(words[0])
		words = words[1:]
	}
	err := r.parseOptions(words)
	return r, err
}

func (r *Request) parseOptions(words []string) error {
	r.Interactive = slices.Contains(words, optionInteractive)
	r.JSON = slices.Contains(words, optionJSON)
	taken := grammars[r.Verb].options
	var seen []string
	for _, word := range words {
		if word == optionInteractive || word == optionJSON {
			continue
		}
		key, value, hasValue := strings.Cut(word, "=")
		// A setup code in the wrong place must not be quoted.
		switch {
		case r.Verb == Pair && !r.Verb.Takes(key):
			return fault.New(fault.BadRequest, fmt.Sprintf("unknown option; PAIR takes %q, and a setup code goes on the next line", taken))
		case strings.Contains(key, "code") && hasValue:
			word = "(not shown)"
		}
		if !r.Verb.Takes(key) || slices.Contains(seen, key) {
			return fault.New(fault.BadRequest, fmt.Sprintf("unknown or repeated option %.40q; %s takes %q", key, r.Verb, taken))
		}
		seen = append(seen, key)
		option := r.options()[key]
		wellFormed := option.field.set(unescape(value), hasValue)
		if !wellFormed {
			return fault.New(fault.BadRequest, fmt.Sprintf("bad option %.80q; write %s", word, option.example))
		}
	}
	return nil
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
	if r.Name != "" {
		words = append(words, url.PathEscape(r.Name))
	}
	options := r.options()
	for _, key := range grammars[r.Verb].options {
		if word := options[key].field.word(key); word != "" {
			words = append(words, word)
		}
	}
	if r.Interactive {
		words = append(words, optionInteractive)
	}
	if r.JSON {
		words = append(words, optionJSON)
	}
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
