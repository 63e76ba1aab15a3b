// Package standalone gives a command a device of its own in place of the daemon: the flags
// --transport and --state-dir, and what follows from them.
package standalone

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"regexp"
	"runtime"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/internal/base/private"
	"github.com/nfcsecd/nfcsecd/internal/base/usage"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/transports"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// quietClose is how long Close may take before the user is told what it waits for.
	quietClose = time.Second
	// goodbyeTime is how long a command that has been stopped gives its device to tell the peer.
	goodbyeTime = 3 * time.Second
)

// A Device is a command's own device. The zero Device is not open, and the command uses the daemon.
type Device struct {
	transports []string
	stateDir   string

	opened *device.Device
}

// AddFlags gives cmd the two flags, in one of its sets.
func (d *Device) AddFlags(cmd *cobra.Command, flags *pflag.FlagSet) {
	help := "need no daemon and no root, and use the `LINK` as nfcsecd would: pcsc, pn532:DEVICE or another; may be repeated"
	if runtime.GOOS == "windows" {
		help = "`LINK` to use: pcsc, or pcsc:NAME for the readers with NAME in their names (default pcsc)"
	}
	flags.StringArrayVar(&d.transports, "transport", nil, help)
	flags.StringVar(&d.stateDir, "state-dir", "", "with --transport, keep the identity and the paired peers in `DIR` (default one in the user's own state folder)")
	_ = cmd.RegisterFlagCompletionFunc("transport", usage.Words(transports.Prefixes()...)) // These fail only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("state-dir", cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs))
}

// IsWanted reports whether the command is to do without the daemon. Only Linux has one.
func (d *Device) IsWanted() bool { return len(d.transports) > 0 || runtime.GOOS != "linux" }

// Open points client at a device of the command's own, if one is wanted. Without useRadio, the
// transports are only checked. cmd's context then ends if another program keeps the radio.
func (d *Device) Open(cmd *cobra.Command, client *socket.Client, useRadio bool) error {
	if err := d.checkFlags(cmd.Flags()); err != nil || !d.IsWanted() {
		return err
	}
	config, err := d.config(useRadio)
	if err != nil {
		return err
	}
	d.opened, err = device.Open(config)
	if err != nil {
		return err
	}
	client.Path = d.opened.Client().Path
	if useRadio {
		awaitAdapters(cmd.Context(), *client, len(config.Transports))
		ctx, fail := context.WithCancelCause(cmd.Context())
		cmd.SetContext(ctx)
		go failIfRadioIsTaken(ctx, *client, fail)
	}
	return nil
}

func (d *Device) checkFlags(flags *pflag.FlagSet) error {
	switch {
	case flags.Changed("state-dir") && !d.IsWanted():
		return errors.New("--state-dir needs --transport, since the daemon has a state directory of its own")
	case flags.Changed("state-dir") && d.stateDir == "":
		return errors.New("--state-dir is empty; give a folder, or leave it out")
	case flags.Changed("socket") && runtime.GOOS != "linux":
		return errors.New("--socket names a daemon, and that runs only on Linux; leave it out")
	case flags.Changed("socket") && d.IsWanted():
		return errors.New("--socket names a daemon, and --transport does without one; give one of them")
	}
	return nil
}

func (d *Device) config(useRadio bool) (device.Config, error) {
	if d.stateDir == "" && private.StateFolder() == "" {
		return device.Config{}, errors.New("this user has no state folder; give one with --state-dir")
	}
	c := device.Config{StateDir: cmp.Or(d.stateDir, filepath.Join(private.StateFolder(), "device"))}
	switch {
	case useRadio && len(d.transports) == 0:
		c.Transports = []string{"pcsc"}
	case useRadio:
		c.Transports = d.transports
	case len(d.transports) > 0:
		_, err := transports.Plan(d.transports, link.Auto, nil)
		return c, err
	}
	return c, nil
}

// plainWord matches what no shell and no ssh would read as more than a word.
var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./:,=-]+$`)

// Flags returns those with which another command gets the same device, each after a space. arePlain
// is false if one of them would need quotes.
func (d *Device) Flags() (flags string, arePlain bool) {
	var words []string
	for _, transport := range d.transports {
		words = append(words, "--transport", transport)
	}
	if d.stateDir != "" {
		folder, _ := filepath.Abs(d.stateDir) // After an error it is empty, and so not plain.
		words = append(words, "--state-dir", filepath.ToSlash(folder))
	}
	for _, word := range words {
		if !plainWord.MatchString(word) {
			return "", false
		}
		flags += " " + word
	}
	return flags, true
}

// Close returns once the bytes of the command's closed channels are delivered, or says why they are
// not. It calls say if that takes a while. Without an open device it does nothing.
func (d *Device) Close(say func(string)) error {
	if d.opened == nil {
		return nil
	}
	slow := time.AfterFunc(quietClose, func() { say("finishing with the peer; keep the devices together") })
	defer slow.Stop()
	return d.opened.Close()
}

// CloseSoon is Close for a process that is about to exit, whatever the outcome.
func (d *Device) CloseSoon() {
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		_ = d.Close(func(string) {}) // The command has its outcome already.
	}()
	select {
	case <-closed:
	case <-time.After(goodbyeTime):
	}
}
