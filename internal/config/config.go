// Package config holds the daemon's settings.
package config

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/control"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/text"
)

// Config is every setting.
type Config struct {
	Adapters  []string
	Role      string
	Transport string
	Name      string
	Socket    string
	StateDir  string
	Verbose   bool
}

// Default returns the settings that apply when nothing is said.
func Default() Config {
	host, _ := os.Hostname() // Without one the label is empty, which is allowed.
	return Config{
		Role: string(link.Auto), Transport: "llcp", Name: text.Clean(host, session.MaxLabel),
		Socket: control.DefaultPath, StateDir: "/var/lib/nfcsec",
	}
}

// AddFlags lets flags change c.
func (c *Config) AddFlags(f *pflag.FlagSet) {
	f.StringArrayVar(&c.Adapters, "adapter", c.Adapters, "drive the adapter `NAME`, such as nfc0; may be repeated (default all)")
	f.StringVar(&c.Role, "role", c.Role, "`ROLE` on the link: auto, initiator or target")
	f.StringVar(&c.Transport, "transport", c.Transport, "`LINK` to use: llcp, or sim:PATH for no hardware")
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
