// Package cli is the nfcsec command. Data goes to standard output, and
// everything else to standard error.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/version"
	"github.com/nfcsecd/nfcsecd/socket"
)

// An app is the settings that the commands share.
type app struct {
	client socket.Client
	quiet  bool
	json   bool
}

// Main is the nfcsec program, and returns its exit status.
func Main() int {
	if err := Command().Execute(); err != nil {
		if strings.HasPrefix(err.Error(), "unknown command") {
			err = fmt.Errorf("%w; see nfcsec --help", err)
		}
		printError(err)
		return 1
	}
	return 0
}

func printError(err error) {
	if f, ok := errors.AsType[*fault.Error](err); ok {
		err = &socket.Error{Code: string(f.Code), Message: f.Message}
	}
	printMessage(err.Error())
}

// barShown is set once a progress bar may be on the terminal's last line.
var barShown atomic.Bool

func printMessage(message string) {
	const eraseLine = "\r\x1b[K"
	if barShown.Load() {
		fmt.Fprint(os.Stderr, eraseLine)
	}
	fmt.Fprintln(os.Stderr, "nfcsec:", message)
}

// interruptible is for a command that must clear up when it is told to stop.
func interruptible(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
}

// Command returns nfcsec's command line.
func Command() *cobra.Command {
	a := &app{}
	root := &cobra.Command{
		Use:     "nfcsec",
		Short:   "Talk to a program on the device that this one touches",
		Version: version.String(), SilenceUsage: true, SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	flags := root.PersistentFlags()
	flags.StringVar(&a.client.Path, "socket", "", "`PATH` of the daemon's socket (default $NFCSEC_SOCKET or "+control.DefaultPath+")")
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "print only data and errors")
	root.AddCommand(a.listenCommand(), a.connectCommand(), a.secretCommand(), a.statusCommand(), a.idCommand(),
		a.sendCommand(), a.receiveCommand(), a.exposeCommand(), a.forwardCommand(),
		a.pairCommand(), a.peersCommand(), a.trustCommand(), a.labelCommand(), a.unpairCommand(), a.monitorCommand(), a.doctorCommand())
	return root
}

// say tells the user what is going on.
func (a *app) say(message string) {
	if !a.quiet {
		printMessage(message)
	}
}

// exactly requires n arguments, and shows the usage line otherwise.
func exactly(n int) cobra.PositionalArgs { return between(n, n) }

func between(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// withPeerFlags gives cmd the flags that say which peers will do.
func (a *app) withPeerFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.client.Paired, "paired", false, "only with a paired peer")
	return a.withWaitFlags(cmd)
}

// withWaitFlags is withPeerFlags without --paired.
func (a *app) withWaitFlags(cmd *cobra.Command) *cobra.Command {
	f := cmd.Flags()
	f.StringVar(&a.client.Peer, "peer", "", "only with the peer that has this `LABEL` or ID, or whose ID starts so")
	f.StringVar(&a.client.Adapter, "adapter", "", "only on the adapter `NAME`")
	f.DurationVar(&a.client.Timeout, "timeout", 0, "give up waiting after `DURATION`, such as 30s (default never)")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error { return a.choosePeer(cmd) }
	return cmd
}

// choosePeer turns --peer into a whole ID before the command starts. A command that
// runs for long then stays with that device, whatever becomes of the label.
func (a *app) choosePeer(cmd *cobra.Command) error {
	if cmd.Flags().Changed("peer") && a.client.Peer == "" {
		return errors.New("--peer is empty; give a label or an ID, or leave it out to allow any peer")
	}
	if a.client.Peer == "" {
		return nil
	}
	fields, err := control.Ask(cmd.Context(), a.client.Path, line.Request{Verb: line.Resolve, Name: a.client.Peer})
	a.client.Peer = fields["peer"]
	a.client.Paired = a.client.Paired || fields["via-pairing"] == line.YesNo(true)
	return err
}

func (a *app) withJSONFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.json, "json", false, "print JSON")
	return cmd
}

func describe(p socket.Peer) string {
	switch {
	case p.ID == "":
		return "a peer with no identity"
	case p.Paired && p.Label != "":
		return fmt.Sprintf("%s (paired as %q)", p.ID, p.Label)
	case p.Paired:
		return p.ID + " (paired)"
	}
	return p.ID + " (not paired)"
}
