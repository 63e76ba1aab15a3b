package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// DefaultPath is the config file that is read, if it exists, when none is named.
const DefaultPath = "/etc/nfcsec/nfcsecd.toml"

const (
	maxFileSize  = 1 << 20
	reserveTable = "reserve"
)

// Load returns the defaults, changed by the file at path and then by those of
// flags that were given.
func Load(path string, flags *pflag.FlagSet) (Config, error) {
	c := Default()
	settings := c.Flags()
	if err := readFile(&c, settings, path); err != nil {
		return c, err
	}
	var err error
	settings.VisitAll(func(setting *pflag.Flag) {
		given := flags.Lookup(setting.Name)
		if given == nil || !given.Changed {
			return
		}
		if list, ok := given.Value.(pflag.SliceValue); ok {
			err = errors.Join(err, setting.Value.(pflag.SliceValue).Replace(list.GetSlice()))
		} else {
			err = errors.Join(err, setting.Value.Set(given.Value.String()))
		}
	})
	c.foldCase()
	return c, cmp.Or(err, c.checkEach(), c.checkTogether())
}

func readFile(c *Config, settings *pflag.FlagSet, path string) error {
	optional := path == ""
	if optional {
		path = DefaultPath
	}
	f, err := os.Open(path)
	if optional && errors.Is(err, os.ErrNotExist) {
		return nil
	}
	var raw []byte
	if err == nil {
		defer f.Close()
		raw, err = io.ReadAll(io.LimitReader(f, maxFileSize+1))
	}
	switch {
	case err != nil:
		return fmt.Errorf("cannot read the config file: %w; name a readable one with --config", err)
	case len(raw) > maxFileSize:
		return fmt.Errorf("%q is over %d bytes, so it is no config file; name another with --config", path, maxFileSize)
	}
	r := reader{config: c, settings: settings, seen: map[string]bool{}}
	if err := r.read(raw); err != nil {
		return fmt.Errorf("%q, line %d: %w", path, r.line, err)
	}
	return nil
}

// A reader applies a file key by key, so that an error can name its line.
type reader struct {
	config   *Config
	settings *pflag.FlagSet
	parser   unstable.Parser
	seen     map[string]bool
	line     int
}

func (r *reader) read(raw []byte) (err error) {
	if raw, r.line, err = text.ToUTF8(raw); err != nil {
		return err
	}
	var table []string
	for r.parser.Reset(raw); err == nil && r.parser.NextExpression(); {
		node := r.parser.Expression()
		if node.Kind == unstable.KeyValue {
			err = r.apply(append(table[:len(table):len(table)], r.key(node)...), node.Value())
		} else if table = r.key(node); node.Kind != unstable.Table || len(table) != 1 || table[0] != reserveTable {
			err = fmt.Errorf("unknown table %q; the only one is [%s]", strings.Join(table, "."), reserveTable)
		}
	}
	if syntax, ok := errors.AsType[*unstable.ParserError](r.parser.Error()); ok {
		r.line = r.parser.Shape(r.parser.Range(syntax.Highlight)).Start.Line
		return fmt.Errorf(`this is not TOML (%+q); write key = "value", with straight quotes`, syntax.Message)
	}
	return errors.Join(err, r.parser.Error())
}

// key returns the parts of node's dotted key, and notes its line.
func (r *reader) key(node *unstable.Node) (parts []string) {
	for it := node.Key(); it.Next(); {
		parts = append(parts, string(it.Node().Data))
		r.line = r.parser.Shape(it.Node().Raw).Start.Line
	}
	return parts
}

func (r *reader) apply(key []string, value *unstable.Node) error {
	name := strings.Join(key, ".")
	if len(key) == 1 {
		name = strings.ReplaceAll(name, "-", "_")
	}
	if r.seen[name] {
		return fmt.Errorf("%q is set twice; keep one", name)
	}
	r.seen[name] = true
	if key[0] == reserveTable {
		return r.reserve(strings.Join(key[1:], "."), value)
	}
	setting := r.settings.Lookup(strings.ReplaceAll(name, "_", "-"))
	if setting == nil {
		var known []string
		r.settings.VisitAll(func(f *pflag.Flag) { known = append(known, strings.ReplaceAll(f.Name, "-", "_")) })
		return fmt.Errorf("unknown key %q; the keys are %s", name, strings.Join(known, ", "))
	}
	if err := set(setting, value); err != nil {
		return fmt.Errorf("bad value for %s: %w", name, err)
	}
	r.config.foldCase()
	return r.config.checkEach()
}

func set(setting *pflag.Flag, value *unstable.Node) error {
	kind, data := setting.Value.Type(), string(value.Data)
	if list, ok := setting.Value.(pflag.SliceValue); ok {
		items, err := stringList(value)
		return errors.Join(err, list.Replace(items))
	}
	switch {
	case kind == "bool" && value.Kind != unstable.Bool:
		return errors.New("write true or false, without quotes")
	case kind == "string" && value.Kind != unstable.String:
		return errors.New("write text in quotes")
	case setting.Value.Set(data) != nil:
		return errors.New(`write a time with its unit, such as "30s"`)
	}
	return nil
}

// stringList reads a list of strings. A single string counts as a list of one.
func stringList(value *unstable.Node) (items []string, err error) {
	errList := errors.New(`write text in quotes, or a list such as ["a", "b"]`)
	if value.Kind == unstable.String {
		return []string{string(value.Data)}, nil
	}
	if value.Kind != unstable.Array {
		return nil, errList
	}
	for it := value.Children(); it.Next(); {
		if it.Node().Kind != unstable.String {
			return nil, errList
		}
		items = append(items, string(it.Node().Data))
	}
	return items, nil
}

func (r *reader) reserve(name string, value *unstable.Node) error {
	if name == "" {
		return errors.New(`write [reserve] on a line of its own, then lines such as console = ["alice", "@adm"]`)
	}
	if err := line.CheckName(name); err != nil {
		return err
	}
	// A setting written below [reserve] by mistake would otherwise be silently ignored.
	if r.settings.Lookup(strings.ReplaceAll(name, "_", "-")) != nil && value.Kind != unstable.Array {
		return fmt.Errorf("%s is a setting; move it above [reserve], or write a list to reserve that name", name)
	}
	holders, err := stringList(value)
	if err != nil {
		return fmt.Errorf("bad users for %s: %w", name, err)
	}
	if r.config.Reserved == nil {
		r.config.Reserved = map[string][]string{}
	}
	r.config.Reserved[name] = holders
	return nil
}
