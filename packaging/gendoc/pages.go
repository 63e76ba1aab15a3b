package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/daemon/config"
)

var (
	socketFile = []string{control.DefaultPath, "The daemon's socket, for its user and the group nfcsec."}
	configFile = []string{config.DefaultPath, "The settings; see nfcsecd.toml(5)."}

	commandSections = []list{
		{"EXIT STATUS", []string{"0", "Success.", "1", "Any failure. With --json, a command that waits for a peer also gives a code.",
			"0 to 255", "nfcsec run exits with the status of the peer's program, or with 255 for a failure of its own."}},
		{"ENVIRONMENT", []string{
			"NFCSEC_SOCKET", "The daemon's socket, unless --socket is given.",
			"SSH_AUTH_SOCK", "The ssh-agent that may have the fleet key.",
			"TMPDIR", "Where send keeps a long standard input, encrypted; by default /var/tmp.",
			"XDG_STATE_HOME", "The folder in place of ~/.local/state.",
		}},
		{"FILES", append(socketFile, "~/.local/state/nfcsec", "What send and receive remember of sends whose verdict is outstanding.",
			"~/.local/state/nfcsec/device", "With --transport, the identity and the paired peers.")},
	}
	provisionSections = []list{{"FILES", []string{
		"/" + board.CodeFile, "On a board, the code that is part of its setup label.",
		"/" + board.StateFile, "On a board, its owner, country and user.",
		"/" + board.ResetFile, "If this exists when the board starts, the board is reset.",
		"~/.ssh/id_*.pub", "The keys that set-up gives a new board, unless others are named.",
		"~/.local/state/nfcsec/device", "With --transport, the identity and the paired peers.",
	}}}
	daemonSections = []list{{"FILES", slices.Concat(configFile, socketFile, []string{
		"/var/lib/nfcsec/identity.json", "The device's key. A copy of it makes a clone.",
		"/var/lib/nfcsec/peers.json", "The paired peers. The daemon follows edits.",
		"/var/lib/nfcsec/fleet.cert", "The device's certificates. The daemon follows edits.",
		"/var/lib/nfcsec/fleet.json", "The revocations, and the certificates of the devices that it has met.",
		"/var/lib/nfcsec/pair-keys.json", "The post-quantum keys of trusted peers. One that is lost is made again at the next tap.",
		"/var/lib/nfcsec/ports.json", "The baud rate that each serial port carries.",
	})}}
)

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

// writePages writes one page for a command, and one for each below it.
func writePages(share string, cmd *cobra.Command, section string, more []list) (err error) {
	p := newPage(pageName(cmd), section, cmd.Short)
	synopsis, commands := cmd.UseLine(), list{title: "COMMANDS"}
	for _, child := range cmd.Commands() {
		if child.IsAvailableCommand() {
			synopsis = cmd.CommandPath() + " COMMAND [flags]"
			commands.items = append(commands.items, fmt.Sprintf("%s(%s)", pageName(child), section), child.Short+".")
			err = errors.Join(err, writePages(share, child, section, nil))
		}
	}
	p.paragraphs("SYNOPSIS", synopsis)
	p.paragraphs("DESCRIPTION", cmd.Short+".\n\n"+cmd.Long)
	p.list(commands)
	p.list(list{"OPTIONS", append(options(cmd.LocalFlags()), options(cmd.InheritedFlags())...)})
	p.examples(cmd.Example)
	for _, l := range more {
		p.list(l)
	}
	p.paragraphs("SEE ALSO", seeAlso(p))
	return errors.Join(err, p.write(share))
}

func seeAlso(p *page) string {
	others := slices.DeleteFunc([]string{"nfcsec(1)", "nfcsecd.toml(5)", "nfcsecd(8)"}, func(s string) bool { return strings.HasPrefix(s, p.name+"(") })
	return strings.Join(others, ", ") + ", and the manual in /usr/share/doc/nfcsecd/docs"
}

func options(flags *pflag.FlagSet) (items []string) {
	flags.VisitAll(func(f *pflag.Flag) {
		placeholder, meaning := describe(f)
		term := strings.TrimSpace("--" + f.Name + " " + placeholder)
		if f.Shorthand != "" {
			term = "-" + f.Shorthand + ", " + term
		}
		items = append(items, term, meaning)
	})
	return items
}

func describe(f *pflag.Flag) (placeholder, meaning string) {
	placeholder, meaning = pflag.UnquoteUsage(f)
	if !slices.Contains([]string{"", "false", "0s", "[]"}, f.DefValue) && !strings.Contains(meaning, "(default") {
		meaning += fmt.Sprintf(" (default %s)", strings.Trim(f.DefValue, "[]"))
	}
	return placeholder, meaning
}

func configPage() *page {
	p := newPage("nfcsecd.toml", "5", "Settings of the daemon for encrypted channels over NFC")
	p.paragraphs("DESCRIPTION", `The file is optional, and in TOML. A flag of nfcsecd(8) with the same name wins. Where a flag may be
repeated, its key takes a list. An unknown key or a bad value is refused with its line.

nfcsecd --check prints the settings that would apply. systemctl reload nfcsecd applies them, but adapter,
bus, plain, socket, state_dir and transport need a restart.`)
	keys := list{title: "KEYS"}
	new(config.Default()).Flags().VisitAll(func(f *pflag.Flag) {
		placeholder, meaning := describe(f)
		value := strconv.Quote(placeholder)
		if _, isList := f.Value.(pflag.SliceValue); isList {
			value = "[" + value + ", ...]"
		} else if placeholder == "" {
			value = "true"
		}
		keys.items = append(keys.items, strings.ReplaceAll(f.Name, "-", "_")+" = "+value, meaning)
	})
	keys.items = append(keys.items, "[reserve]", `A table, after all keys. Each line SERVICE = ["USER", "@GROUP", ...] says who, beside root, may hold that name.`)
	p.list(keys)
	p.examples(`name = "kitchen"` + "\n" + `transport = ["llcp", "pn532:/dev/serial0,role=target"]`)
	p.list(list{"FILES", []string{config.DefaultPath, "The file, unless nfcsecd is given --config."}})
	p.paragraphs("SEE ALSO", seeAlso(p))
	return p
}
