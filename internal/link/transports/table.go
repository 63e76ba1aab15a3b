// Package transports knows every kind of transport, and turns the daemon's settings
// into running ones. To add a kind, add a row to the table in this file.
package transports

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/kernel"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	"github.com/nfcsecd/nfcsecd/internal/link/sim"
)

// A kind is one row of the table.
type kind struct {
	name    string
	path    string // what help calls the path after the colon; empty if there is none
	purpose string // for help
	options []string

	// adapter returns the default names of the one adapter, for n from 0. It is nil if
	// the transport drives the kernel's adapters, which have names already.
	adapter func(n int) string

	// fixRole is set if the role cannot change while the daemon runs. It returns the role to
	// take, given the one that was asked for.
	fixRole func(link.Role) (link.Role, error)

	open func(Spec, *slog.Logger) (link.Transport, error)
}

var table = []kind{
	{
		name: "llcp", purpose: "the kernel's adapters", options: []string{"role"},
		open: func(s Spec, log *slog.Logger) (link.Transport, error) {
			return kernel.NewManager(s.adapters, false, log), nil
		},
	},
	{
		name: "native", purpose: "ECMA-385 Annex B on them", options: []string{"role"},
		fixRole: func(r link.Role) (link.Role, error) {
			if r == link.Target {
				return "", errors.New("the native transport cannot be a target, since the kernel passes raw frames only to an initiator; use --role initiator, --transport llcp or a PN532 board")
			}
			return link.Initiator, nil
		},
		open: func(s Spec, log *slog.Logger) (link.Transport, error) {
			return kernel.NewManager(s.adapters, true, log), nil
		},
	},
	{
		name: "pn532", path: "DEVICE", purpose: "a board on a serial port", options: []string{"role", "name"},
		adapter: func(n int) string { return strings.TrimSuffix(fmt.Sprint("pn532_", n), "_0") },
		open:    func(s Spec, _ *slog.Logger) (link.Transport, error) { return pn532.New(s.name, s.path), nil },
	},
	{
		name: "sim", path: "PATH", purpose: "no hardware", options: []string{"role", "name"},
		adapter: func(n int) string { return fmt.Sprint("sim", n) },
		fixRole: func(r link.Role) (link.Role, error) {
			if r == link.Auto {
				return "", errors.New("the sim transport needs fixed roles; give one daemon --role target and the other --role initiator")
			}
			return r, nil
		},
		open: func(s Spec, _ *slog.Logger) (link.Transport, error) { return sim.Open(s.name, s.path, s.Rule.Role) },
	},
}

// prefix is how a setting of this kind starts.
func (k kind) prefix() string {
	if k.path == "" {
		return k.name
	}
	return k.name + ":"
}

// Prefixes returns how each kind starts, for completion.
func Prefixes() (list []string) {
	for _, k := range table {
		list = append(list, k.prefix())
	}
	return list
}

// Help lists the kinds, each with its purpose.
func Help() string {
	var list []string
	for _, k := range table {
		list = append(list, k.prefix()+k.path+" for "+k.purpose)
	}
	return strings.Join(list, ", ")
}
