// Package cli is the nfcsec command. Data goes to standard output, and
// everything else to standard error.
package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/usage"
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
		dieIfInterrupted(err)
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

func eraseBar() {
	const eraseLine = "\r\x1b[K"
	if barShown.Load() {
		fmt.Fprint(os.Stderr, eraseLine)
	}
}

func printMessage(message string) {
	eraseBar()
	fmt.Fprintln(os.Stderr, "nfcsec:", message)
}

// Command returns nfcsec's command line.
func Command() *cobra.Command {
	a := &app{}
	root := &cobra.Command{
		Use:     "nfcsec",
		Short:   "Talk to a program on the device that this one touches",
		Version: version.String(), SilenceUsage: true, SilenceErrors: true,
		Args: refuseUnknownCommand, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	root.CompletionOptions.SetDefaultShellCompDirective(cobra.ShellCompDirectiveNoFileComp)
	root.SetFlagErrorFunc(usage.FlagError)
	flags := root.PersistentFlags()
	flags.StringVar(&a.client.Path, "socket", "", "`PATH` of the daemon's socket (default $NFCSEC_SOCKET or "+control.DefaultPath+")")
	_ = root.RegisterFlagCompletionFunc("socket", completeFiles)
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "print only data and errors")
	root.AddCommand(a.listenCommand(), a.connectCommand(), a.secretCommand(), a.statusCommand(), a.idCommand(),
		a.sendCommand(), a.receiveCommand(), a.exposeCommand(), a.forwardCommand(),
		a.pairCommand(), setupCodeCommand(), a.peersCommand(), a.trustCommand(), a.labelCommand(), a.allowCommand(), a.unpairCommand(),
		a.fleetCommand(), a.resetCommand(), a.onTapCommand(), a.monitorCommand(), a.doctorCommand())
	return root
}

func refuseUnknownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	likely := root.SuggestionsFor(args[0])
	for _, cmd := range root.Commands() {
		if slices.Contains(cmd.SuggestFor, args[0]) { // What is meant comes before what is spelt alike.
			likely = []string{cmd.Name()}
		}
	}
	if len(likely) == 0 {
		return fmt.Errorf("unknown command %.40q; see %s --help", args[0], root.CommandPath())
	}
	return fmt.Errorf("unknown command %.40q; did you mean %s?", args[0], strings.Join(likely, " or "))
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

// serviceAnd is exactly for a command whose first argument is a service name.
func serviceAnd(more int) cobra.PositionalArgs {
	return cobra.MatchAll(exactly(1+more), func(_ *cobra.Command, args []string) error { return line.CheckName(args[0]) })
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
	_ = cmd.RegisterFlagCompletionFunc("peer", a.completePeers) // These fail only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("adapter", a.completeAdapters)
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if a.client.Timeout < 0 {
			return fmt.Errorf("--timeout is %v; give a time such as 30s, or 0 to wait without end", a.client.Timeout)
		}
		return a.choosePeer(cmd)
	}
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
	if f, ok := errors.AsType[*fault.Error](err); ok && f.Code == fault.UnknownPeer && cmd.Name() != "pair" && a.mayYetMeet(cmd.Context(), a.client.Peer) {
		a.say(fmt.Sprintf("no device named %q has been met yet; one of the fleet that has this name will do", a.client.Peer))
		a.client.Paired = true
		return nil
	}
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
