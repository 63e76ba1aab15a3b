// Package transports knows every kind of transport, and turns the daemon's settings
// into running ones. To add a kind, add a row to the table in this file.
package transports

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/pcsc"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
	"github.com/nfcsecd/nfcsecd/internal/link/sim"
)

// A kind is one row of the table.
type kind struct {
	name    string
	path    string // what help calls the path after the colon; empty if there is none
	purpose string // for help
	options []string

	pathIsOptional bool
	canBeCard      bool
	onWindows      bool // Linux has every kind

	// hasSeveral says that further adapters take the name of the first, with _1, _2 and so on.
	hasSeveral bool

	// overlap is set if two different paths can mean the same device.
	overlap func(a, b string) bool

	// adapter returns the default names of the one adapter, for n from 0. It is nil if
	// the transport drives the kernel's adapters, which have names already.
	adapter func(n int) string

	// fixRole is set if the role cannot change while the daemon runs. It returns the role to
	// take, given the one that was asked for.
	fixRole func(link.Role) (link.Role, error)

	open func(Spec, Env) (link.Transport, error)
}

// An Env is what the daemon gives every transport.
type Env struct {
	Log   *slog.Logger
	Lines link.Lines
}

var table = []kind{
	{
		name: "llcp", purpose: "the kernel's adapters", options: []string{"role"},
		open: openLLCP,
	},
	{
		name: "native", purpose: "ECMA-385 Annex B on them", options: []string{"role"},
		fixRole: func(r link.Role) (link.Role, error) {
			if r == link.Target {
				return "", errors.New("the native transport cannot be a target, since the kernel passes raw frames only to an initiator; use --role initiator, --transport llcp or a PN532 board")
			}
			return link.Initiator, nil
		},
		open: openNative,
	},
	{
		name: "pn532", path: "DEVICE", purpose: "a board on a serial port", options: []string{"role", "name", "baud"}, canBeCard: true,
		adapter: func(n int) string { return strings.TrimSuffix(fmt.Sprint("pn532_", n), "_0") },
		open:    openPN532,
	},
	{
		name: "pcsc", path: "NAME", pathIsOptional: true, onWindows: true, purpose: "pcscd's contactless readers", options: []string{"role", "name"},
		adapter: func(n int) string { return fmt.Sprint("pcsc", n) }, hasSeveral: true,
		overlap: func(a, b string) bool { return strings.Contains(strings.ToLower(a), strings.ToLower(b)) },
		fixRole: func(r link.Role) (link.Role, error) {
			if r == link.Target {
				return "", errors.New("a PC/SC reader cannot be a target; write pcsc,role=initiator")
			}
			return link.Initiator, nil
		},
		open: func(s Spec, _ Env) (link.Transport, error) {
			return pcsc.Transport{Adapter: s.name, Name: s.path, Socket: pcscd.Path()}, nil
		},
	},
	{
		name: "sim", path: "PATH", purpose: "no hardware", options: []string{"role", "name", "rate", "delay"},
		adapter: func(n int) string { return fmt.Sprint("sim", n) },
		fixRole: func(r link.Role) (link.Role, error) {
			if r == link.Auto {
				return "", errors.New("the sim transport needs fixed roles; give one daemon --role target and the other --role initiator")
			}
			return r, nil
		},
		open: func(s Spec, _ Env) (link.Transport, error) { return sim.Open(s.name, s.path, s.Rule.Role, s.speed) },
	},
}

// checkSystem refuses a kind that this operating system does not have.
func (k kind) checkSystem() error {
	switch {
	case runtime.GOOS == "linux", runtime.GOOS == "android", runtime.GOOS == "windows" && k.onWindows:
		return nil
	case runtime.GOOS == "windows":
		return fmt.Errorf("the transport %s needs Linux; on Windows, use pcsc%.0w", k.name, errors.ErrUnsupported)
	}
	return fmt.Errorf("this system has no transport %s, nor any other%.0w", k.name, errors.ErrUnsupported)
}

// prefix is how a setting of this kind starts.
func (k kind) prefix() string {
	if k.path == "" || k.pathIsOptional {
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
		form := k.prefix() + k.path
		if k.pathIsOptional {
			form = k.name + "[:" + k.path + "]"
		}
		list = append(list, form+" for "+k.purpose)
	}
	return strings.Join(list, ", ")
}
