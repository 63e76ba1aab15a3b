package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/base/tomlfile"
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
	if err != nil {
		return fmt.Errorf("cannot read the config file: %w; name a readable one with --config", err)
	}
	defer f.Close()
	content, err := text.Read(f, maxFileSize)
	if err == nil {
		err = tomlfile.Walk(content, reader{c, settings}.apply)
	}
	if err != nil {
		return fmt.Errorf("the config file %q: %w", path, err)
	}
	return nil
}

// A reader applies a file's entries to a Config, through the flags that change that Config.
type reader struct {
	config   *Config
	settings *pflag.FlagSet
}

func (r reader) apply(entry tomlfile.Entry) error {
	name := entry.Name()
	switch {
	case entry.IsHeader && name == reserveTable:
		return nil
	case entry.IsHeader:
		return fmt.Errorf("unknown table %q; the only one is [%s]", name, reserveTable)
	case entry.Key[0] == reserveTable:
		return r.reserve(strings.Join(entry.Key[1:], "."), entry)
	}
	setting := r.settings.Lookup(strings.ReplaceAll(name, "_", "-"))
	if setting == nil {
		var known []string
		r.settings.VisitAll(func(f *pflag.Flag) { known = append(known, strings.ReplaceAll(f.Name, "-", "_")) })
		return fmt.Errorf("unknown key %q; the keys are %s", name, strings.Join(known, ", "))
	}
	if err := set(setting, entry); err != nil {
		return fmt.Errorf("bad value for %s: %w", name, err)
	}
	r.config.foldCase()
	return r.config.checkEach()
}

func set(setting *pflag.Flag, entry tomlfile.Entry) (err error) {
	if list, ok := setting.Value.(pflag.SliceValue); ok {
		items, err := entry.List()
		return errors.Join(err, list.Replace(items))
	}
	switch setting.Value.Type() {
	case "bool":
		_, err = entry.Bool()
	case "string":
		_, err = entry.Text()
	}
	if err != nil {
		return err
	}
	if err := setting.Value.Set(entry.Raw()); err != nil {
		return errors.New(`write a time with its unit, such as "30s"`)
	}
	return nil
}

func (r reader) reserve(name string, entry tomlfile.Entry) error {
	if name == "" {
		return errors.New(`write [reserve] on a line of its own, then lines such as console = ["alice", "@adm"]`)
	}
	if err := line.CheckName(name); err != nil {
		return err
	}
	// A setting written below [reserve] by mistake would otherwise be silently ignored.
	if r.settings.Lookup(strings.ReplaceAll(name, "_", "-")) != nil && !entry.IsList() {
		return fmt.Errorf("%s is a setting; move it above [reserve], or write a list to reserve that name", name)
	}
	holders, err := entry.List()
	if err != nil {
		return fmt.Errorf("bad users for %s: %w", name, err)
	}
	if r.config.Reserved == nil {
		r.config.Reserved = map[string][]string{}
	}
	r.config.Reserved[name] = holders
	return nil
}
