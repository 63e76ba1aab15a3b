package provision

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/base/tomlfile"
)

const fileKeys = "label, peer, country, network, password, hidden, identity, ca_file, server_name, pap, wired, address, gateway, dns, host_name and ssh_key"

// readFile fills in what the flags have left out. No error quotes a value.
func (o *options) readFile(flags *pflag.FlagSet) error {
	content, err := readInput("the settings", o.file)
	if err != nil {
		return err
	}
	entries := 0
	err = tomlfile.Walk([]byte(content), func(entry tomlfile.Entry) error {
		entries++
		key := strings.ToLower(entry.Name())
		if flags.Changed(strings.ReplaceAll(key, "_", "-")) {
			return new(options).set(key, entry) // The flag wins, so the entry is only checked.
		}
		return o.set(key, entry)
	})
	if err != nil {
		return fmt.Errorf("%q, %w", o.file, err)
	}
	if entries == 0 {
		return fmt.Errorf("%q has no settings; the keys are %s", o.file, fileKeys)
	}
	return nil
}

// set takes one entry of the settings file. It refuses an empty value, which a template gives for a
// variable that is not set. Only the password may be empty, for an open network.
func (o *options) set(key string, entry tomlfile.Entry) (err error) {
	texts := map[string]*string{
		"label": &o.Label, "peer": &o.Peer, "country": &o.Country, "host_name": &o.HostName,
		"network": &o.Network, "password": (*string)(&o.Password),
		"identity": &o.Identity, "ca_file": &o.CAFile, "server_name": &o.ServerName,
	}
	lists := map[string]*[]string{"ssh_key": &o.SSHKey, "address": &o.Addresses, "gateway": &o.Gateways, "dns": &o.DNS}
	switches := map[string]*bool{"hidden": &o.Hidden, "wired": &o.Wired, "pap": &o.PAP}
	var empty bool
	switch {
	case texts[key] != nil && !entry.IsHeader:
		*texts[key], err = entry.Text()
		empty = *texts[key] == "" || key == "country" && strings.TrimSpace(o.Country) == ""
	case lists[key] != nil:
		*lists[key], err = entry.List()
		empty = len(*lists[key]) == 0 || slices.Contains(*lists[key], "")
	case switches[key] != nil:
		*switches[key], err = entry.Bool()
	default:
		return errors.New("unknown key; the keys are " + fileKeys)
	}
	if err != nil {
		return fmt.Errorf("bad value for %s: %w", key, err)
	}
	if empty && key != "password" {
		return fmt.Errorf("there is an empty %s; give a value, or leave the key out", key)
	}
	switch key {
	case "ca_file":
		o.CAFile = besideFile(o.file, o.CAFile)
	case "ssh_key":
		for i, source := range o.SSHKey {
			o.SSHKey[i] = besideFile(o.file, source)
		}
	}
	return nil
}

// besideFile returns what a path means in a file that names it.
func besideFile(file, path string) string {
	if rest, inHome := strings.CutPrefix(path, "~/"); inHome {
		return filepath.Join(home(), rest)
	}
	if filepath.IsAbs(path) || isKeyText(path) {
		return path
	}
	return filepath.Join(filepath.Dir(file), path)
}

// home returns that of the person at the keyboard, under sudo too.
func home() string {
	if u, err := user.Lookup(os.Getenv("SUDO_USER")); err == nil && os.Geteuid() == 0 {
		return u.HomeDir
	}
	folder, _ := os.UserHomeDir() // It is empty after an error.
	return folder
}
