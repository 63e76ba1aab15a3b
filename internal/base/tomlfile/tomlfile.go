// Package tomlfile reads TOML key by key, so that every error names its line. No error quotes a value.
package tomlfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// An Entry is a key with its value, or the header of a table.
type Entry struct {
	Key      []string // the table's name, and then the parts of the dotted key
	IsHeader bool

	value *unstable.Node
}

// Name returns the whole key. Outside a table, a hyphen counts as an underscore.
func (e Entry) Name() string {
	if len(e.Key) == 1 {
		return strings.ReplaceAll(e.Key[0], "-", "_")
	}
	return strings.Join(e.Key, ".")
}

// Walk calls visit for each entry of UTF-8 text, and stops at the first error. A key may come only once.
func Walk(content []byte, visit func(Entry) error) error {
	var parser unstable.Parser
	var table []string
	seen := map[string]bool{}
	parser.Reset(content)
	for parser.NextExpression() {
		node := parser.Expression()
		key, line := keyOf(&parser, node)
		entry := Entry{Key: key, IsHeader: node.Kind != unstable.KeyValue, value: node}
		switch {
		case node.Kind == unstable.ArrayTable:
			return fmt.Errorf("line %d: unknown table; no table is written with two brackets", line)
		case entry.IsHeader:
			table = key
		default:
			entry.Key, entry.value = slices.Concat(table, key), node.Value()
			if seen[entry.Name()] {
				return fmt.Errorf("line %d: %q is set twice; keep one", line, entry.Name())
			}
			seen[entry.Name()] = true
		}
		if err := visit(entry); err != nil {
			return fmt.Errorf("line %d: %w", line, err)
		}
	}
	if syntax, ok := errors.AsType[*unstable.ParserError](parser.Error()); ok {
		line := parser.Shape(parser.Range(syntax.Highlight)).Start.Line
		return fmt.Errorf(`line %d: this is not TOML; write key = "value" with straight quotes, or 'value' if it has a backslash`, line)
	}
	return parser.Error()
}

func keyOf(parser *unstable.Parser, node *unstable.Node) (parts []string, line int) {
	for it := node.Key(); it.Next(); {
		parts = append(parts, string(it.Node().Data))
		line = parser.Shape(it.Node().Raw).Start.Line
	}
	return parts, line
}

// Raw returns a plain value of any kind, without its quotes.
func (e Entry) Raw() string { return string(e.value.Data) }

// Text returns a value that must be a string.
func (e Entry) Text() (string, error) {
	if e.value.Kind != unstable.String {
		return "", errors.New("write text in quotes")
	}
	return e.Raw(), nil
}

// Bool returns a value that must be true or false.
func (e Entry) Bool() (bool, error) {
	if e.value.Kind != unstable.Bool {
		return false, errors.New("write true or false, without quotes")
	}
	return e.Raw() == "true", nil
}

// IsList reports whether the value is in brackets.
func (e Entry) IsList() bool { return e.value.Kind == unstable.Array }

// List returns a value that must be a list of strings. A single string counts as a list of one.
func (e Entry) List() (items []string, _ error) {
	errList := errors.New(`write text in quotes, or a list such as ["a", "b"]`)
	if e.value.Kind == unstable.String {
		return []string{e.Raw()}, nil
	}
	if !e.IsList() {
		return nil, errList
	}
	for it := e.value.Children(); it.Next(); {
		if it.Node().Kind != unstable.String {
			return nil, errList
		}
		items = append(items, string(it.Node().Data))
	}
	return items, nil
}
