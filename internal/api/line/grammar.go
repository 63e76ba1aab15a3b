package line

import (
	"net/url"
	"slices"
	"time"
)

// A grammar says what may follow a verb.
type grammar struct {
	argument string // what the word after the verb is, if there must be one
	options  []string
}

// grammars is the one place that says which verb takes which option. The socket's parser and
// writer follow it, and so do the Go client and the D-Bus front.
var grammars = map[Verb]grammar{
	Connect: {"a service name", []string{"paired", "peer", "adapter", "timeout", "guard", "wait"}},
	Meet:    {"a service name", []string{"paired", "peer", "adapter", "timeout", "guard", "wait"}},
	Accept:  {"a service name", []string{"paired", "peer", "adapter", "timeout", "guard"}},
	Listen:  {"a service name", []string{"paired", "peer", "adapter", "timeout", "guard"}},
	Secret:  {"a name", []string{"paired", "peer", "adapter", "timeout"}},
	Pair:    {options: []string{"peer", "adapter", "timeout", "label", "allow", "setup-code"}},
	Trust:   {"an ID", []string{"label", "allow"}},
	Allow:   {"a peer", []string{"allow"}},
	Label:   {"a peer", []string{"label"}},
	Unpair:  {argument: "a peer"},
	Resolve: {argument: "a peer"},
	Fleet:   {"status, join, leave, revoke or carry", []string{"keep"}},
	Close:   {"a channel", []string{"refused"}},
	Status:  {options: []string{"watch"}},
	Monitor: {},
	Peers:   {},
	Reset:   {},
}

// Every verb takes these two options as well.
const (
	optionInteractive = "interactive"
	optionJSON        = "json"
)

// Takes reports whether an option is one of the verb's own.
func (v Verb) Takes(option string) bool { return slices.Contains(grammars[v].options, option) }

// An option is where a request keeps a word of its line, and how that word should look.
type option struct {
	field   field
	example string
}

func (r *Request) options() map[string]option {
	return map[string]option{
		"paired":     {(*flagField)(&r.Paired), "paired"},
		"guard":      {(*flagField)(&r.Guard), "guard"},
		"wait":       {(*flagField)(&r.Wait), "wait"},
		"watch":      {(*flagField)(&r.Watch), "watch"},
		"keep":       {(*flagField)(&r.Keep), "keep"},
		"refused":    {(*flagField)(&r.Refused), "refused"},
		"setup-code": {(*flagField)(&r.SetupCode), "setup-code, and the code on the next line"},
		"peer":       {(*textField)(&r.Peer), "peer=ID"},
		"adapter":    {(*textField)(&r.Adapter), "adapter=nfc0"},
		"label":      {(*textField)(&r.Label), "label=kitchen"},
		"allow":      {(*textField)(&r.Allow), "allow=ssh,files"},
		"timeout":    {(*timeField)(&r.Timeout), "timeout=30s, with a unit"},
	}
}

type field interface {
	set(value string, hasValue bool) (wellFormed bool)
	word(key string) string // empty if the field is not set
}

type (
	flagField bool
	textField string
	timeField time.Duration
)

func (f *flagField) set(_ string, hasValue bool) bool {
	*f = true
	return !hasValue
}

func (f *flagField) word(key string) string {
	if !*f {
		return ""
	}
	return key
}

func (f *textField) set(value string, _ bool) bool {
	*f = textField(value)
	return value != ""
}

func (f *textField) word(key string) string {
	if *f == "" {
		return ""
	}
	return key + "=" + url.PathEscape(string(*f))
}

func (f *timeField) set(value string, _ bool) bool {
	duration, err := time.ParseDuration(value)
	*f = timeField(duration)
	return err == nil && duration >= 0
}

func (f *timeField) word(key string) string {
	if *f == 0 {
		return ""
	}
	return key + "=" + time.Duration(*f).String()
}
