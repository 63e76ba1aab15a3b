// Package config holds the daemon's settings. Each is a flag and a key of the
// config file, and the flag wins.
package config

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/transports"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

const maxResume = 24 * time.Hour

// Config is every setting.
type Config struct {
	Adapters           []string
	Role               string
	Transports         []string
	Suites             []string
	Plain              bool
	Resume             time.Duration
	RequirePaired      bool
	RequirePostQuantum bool
	Name               string
	Socket             string
	StateDir           string
	Bus                string
	Verbose            bool
	Reserved           map[string][]string // in the file only
}

// Default returns the settings that apply when nothing is said.
func Default() Config {
	host, _ := os.Hostname() // Without one the label is empty, which is allowed.
	return Config{
		Role: string(link.Auto), Transports: []string{"llcp"}, Suites: []string{noise.PID.String()}, Name: text.Clean(host, session.MaxLabel),
		Socket: control.DefaultPath, StateDir: "/var/lib/nfcsec", Bus: "system", Resume: 30 * time.Second,
	}
}

// Flags returns the flags that change c.
func (c *Config) Flags() *pflag.FlagSet {
	f := pflag.NewFlagSet("settings", pflag.ContinueOnError)
	f.StringArrayVar(&c.Adapters, "adapter", c.Adapters, "drive the adapter `NAME`, such as nfc0; may be repeated (default all)")
	f.StringVar(&c.Role, "role", c.Role, "`ROLE` on a link, unless its transport has its own: auto, initiator, target or card")
	f.StringArrayVar(&c.Transports, "transport", c.Transports, "`LINK` to use: "+transports.Help()+"; may be repeated, and may end in options such as ,role=ROLE")
	f.StringArrayVar(&c.Suites, "suite", c.Suites, "accept the `SUITE` noise or nfc-sec-01; may be repeated, and the first is offered")
	f.BoolVar(&c.Plain, "plain", c.Plain, "no session layer, for peers that are not nfcsecd: one channel, named plain")
	f.DurationVar(&c.Resume, "resume", c.Resume, "channels wait this `TIME` for the next tap; 0 breaks them at once")
	f.BoolVar(&c.RequirePaired, "require-paired", c.RequirePaired, "give channels and secrets only with paired peers")
	f.BoolVar(&c.RequirePostQuantum, "require-post-quantum", c.RequirePostQuantum, "use post-quantum keys with strangers too, and refuse peers that cannot")
	f.StringVar(&c.Name, "name", c.Name, "`LABEL` that peers see")
	f.Lookup("name").DefValue = "the host name"
	f.StringVar(&c.Socket, "socket", c.Socket, "`PATH` of the socket for programs")
	f.StringVar(&c.StateDir, "state-dir", c.StateDir, "`DIR` for this device's identity and paired peers")
	f.StringVar(&c.Bus, "bus", c.Bus, "D-Bus `BUS` to serve on: system, session or none")
	f.BoolVar(&c.Verbose, "verbose", c.Verbose, "also log each change of an adapter's state")
	return f
}

// Plan returns the transports to run.
func (c Config) Plan() ([]transports.Spec, error) {
	return transports.Plan(c.Transports, link.Role(c.Role), c.Adapters)
}

// foldCase puts the settings that are one of a few words in lower case.
func (c *Config) foldCase() {
	c.Role, c.Bus = strings.ToLower(c.Role), strings.ToLower(c.Bus)
	for i, setting := range c.Transports {
		kind := setting[:strings.IndexAny(setting+":", ":,")] // A path and the options keep their case.
		c.Transports[i] = strings.ToLower(kind) + setting[len(kind):]
	}
	for _, list := range [][]string{c.Suites, c.Adapters} {
		for i := range list {
			list[i] = strings.ToLower(list[i])
		}
	}
}

// checkEach looks at each setting by itself.
func (c Config) checkEach() error {
	if _, err := link.ParseRole(c.Role); err != nil {
		return err
	}
	for _, name := range c.Adapters {
		if !transports.KernelName.MatchString(name) {
			return fmt.Errorf("bad adapter %q; use a name from /sys/class/nfc, such as nfc0", name)
		}
	}
	for _, setting := range c.Transports {
		if _, err := transports.Parse(setting); err != nil {
			return err
		}
	}
	if err := CheckName(c.Name); err != nil {
		return err
	}
	switch {
	case c.Bus != "system" && c.Bus != "session" && c.Bus != "none":
		return fmt.Errorf("unknown bus %q; use system, session or none", c.Bus)
	case c.Resume < 0 || c.Resume > maxResume:
		return fmt.Errorf("bad resume time %v; use 0 to %v", c.Resume, maxResume)
	case c.Socket == "" || c.StateDir == "":
		return errors.New("the socket or the state directory is empty; give a path, or leave the setting out")
	}
	return checkSuites(c.Suites)
}

// CheckName refuses a label that a device cannot give itself.
func CheckName(name string) error {
	if text.Clean(name, session.MaxLabel) != name {
		return fmt.Errorf("bad name %q; use at most %d bytes of printable text", name, session.MaxLabel)
	}
	return nil
}

// checkTogether looks for settings that exclude each other.
func (c Config) checkTogether() error {
	if _, err := c.Plan(); err != nil {
		return err
	}
	if c.RequirePaired && !slices.Contains(c.Suites, noise.PID.String()) {
		return errors.New("require_paired would admit nobody, since only the suite noise has identities; add it")
	}
	if c.RequirePostQuantum && (c.Plain || slices.Contains(c.Suites, sec01.PID.String())) {
		return errors.New("require_post_quantum excludes plain and the suite nfc-sec-01, which have no post-quantum keys; take one or the other out")
	}
	return nil
}

func checkSuites(names []string) error {
	if len(names) == 0 {
		return errors.New("no suite is named; use noise")
	}
	for i, name := range names {
		switch {
		case name == "nfc-sec-02", name == "nfc-sec-03", name == "nfc-sec-04":
			return fmt.Errorf("the suite %s is not implemented; use noise or nfc-sec-01", name)
		case name != noise.PID.String() && name != sec01.PID.String():
			return fmt.Errorf("unknown suite %q; use noise or nfc-sec-01", name)
		case slices.Contains(names[:i], name):
			return fmt.Errorf("the suite %s is named twice; name it once", name)
		}
	}
	return nil
}

// NeedsRestart names the settings in which next differs from c, and that a
// running daemon cannot change.
func (c Config) NeedsRestart(next Config) (keys []string) {
	before, _ := c.Plan() // Load has checked both.
	after, _ := next.Plan()
	sameRules := slices.EqualFunc(before, after, func(a, b transports.Spec) bool { return a.Rule == b.Rule })
	for key, differs := range map[string]bool{
		"adapter": !slices.Equal(c.Adapters, next.Adapters), "transport": !slices.Equal(c.Transports, next.Transports),
		"plain": c.Plain != next.Plain, "socket": c.Socket != next.Socket, "state_dir": c.StateDir != next.StateDir,
		"bus": c.Bus != next.Bus, "role": c.Role != next.Role && !sameRules,
	} {
		if differs {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// String returns the settings as a config file.
func (c Config) String() string {
	var b strings.Builder
	list := func(items []string) string {
		quoted := make([]string, len(items))
		for i, item := range items {
			quoted[i] = strconv.Quote(item)
		}
		return "[" + strings.Join(quoted, ", ") + "]"
	}
	c.Flags().VisitAll(func(f *pflag.Flag) {
		value := f.Value.String()
		if items, ok := f.Value.(pflag.SliceValue); ok {
			value = list(items.GetSlice())
			if f.Name == "transport" && len(c.Transports) == 1 { // Older releases can read this form.
				value = strconv.Quote(c.Transports[0])
			}
		} else if f.Value.Type() != "bool" {
			value = strconv.Quote(value)
		}
		fmt.Fprintf(&b, "%s = %s\n", strings.ReplaceAll(f.Name, "-", "_"), value)
	})
	for _, name := range slices.Sorted(maps.Keys(c.Reserved)) {
		fmt.Fprintf(&b, "%s.%q = %s\n", reserveTable, name, list(c.Reserved[name]))
	}
	return b.String()
}
