// Package config holds the daemon's settings.
package config

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/control"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/text"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

// Config is every setting.
type Config struct {
	Adapters  []string
	Role      string
	Transport string
	Suites    []string
	Plain     bool
	Name      string
	Socket    string
	StateDir  string
	Verbose   bool
}

// Default returns the settings that apply when nothing is said.
func Default() Config {
	host, _ := os.Hostname() // Without one the label is empty, which is allowed.
	return Config{
		Role: string(link.Auto), Transport: "llcp", Suites: []string{noise.PID.String()}, Name: text.Clean(host, session.MaxLabel),
		Socket: control.DefaultPath, StateDir: "/var/lib/nfcsec",
	}
}

// AddFlags lets flags change c.
func (c *Config) AddFlags(f *pflag.FlagSet) {
	f.StringArrayVar(&c.Adapters, "adapter", c.Adapters, "drive the adapter `NAME`, such as nfc0; may be repeated (default all)")
	f.StringVar(&c.Role, "role", c.Role, "`ROLE` on the link: auto, initiator or target")
	f.StringVar(&c.Transport, "transport", c.Transport, "`LINK` to use: llcp, or sim:PATH for no hardware")
	f.StringArrayVar(&c.Suites, "suite", c.Suites, "accept the `SUITE` noise or nfc-sec-01; may be repeated, and the first is offered")
	f.BoolVar(&c.Plain, "plain", c.Plain, "no session layer, for peers that are not nfcsecd: one channel, named plain")
	f.StringVar(&c.Name, "name", c.Name, "`LABEL` that peers see")
	f.Lookup("name").DefValue = "the host name"
	f.StringVar(&c.Socket, "socket", c.Socket, "`PATH` of the socket for programs")
	f.StringVar(&c.StateDir, "state-dir", c.StateDir, "`DIR` for this device's identity")
	f.BoolVar(&c.Verbose, "verbose", c.Verbose, "also log each change of an adapter's state")
}

// SimPath returns the path of a sim:PATH transport.
func (c Config) SimPath() (string, bool) { return strings.CutPrefix(c.Transport, "sim:") }

// Check says what is wrong with c, if anything.
func (c Config) Check() error {
	if _, err := link.ParseRole(c.Role); err != nil {
		return err
	}
	if err := checkSuites(c.Suites); err != nil {
		return err
	}
	path, sim := c.SimPath()
	switch {
	case sim && len(c.Adapters) > 0:
		return errors.New("the sim transport uses no adapter; drop --adapter")
	case sim && path == "", !sim && c.Transport != "llcp":
		return fmt.Errorf("unknown transport %q; use llcp or sim:PATH", c.Transport)
	case text.Clean(c.Name, session.MaxLabel) != c.Name:
		return fmt.Errorf("bad name %q; use at most %d bytes of printable text", c.Name, session.MaxLabel)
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
