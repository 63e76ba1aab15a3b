// Package cli is the nfcsec command. Data goes to standard output, and
// everything else to standard error.
package cli

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/version"
	"github.com/nfcsecd/nfcsecd/internal/apps/standalone"
	"github.com/nfcsecd/nfcsecd/internal/base/usage"
	"github.com/nfcsecd/nfcsecd/socket"
)

// An app is the settings that the commands share.
type app struct {
	client  socket.Client
	own     standalone.Device
	quiet   bool
	json    bool
	maxTime time.Duration

	outcome outcome
	met     atomic.Pointer[string] // the ID of the one peer that the command has a channel to

	// setsOwnOvertime says that the command limits its own clearing up, which may take minutes.
	setsOwnOvertime atomic.Bool
	// hasVerdict says that the peer's program has given its last word, so it needs no more bytes.
	hasVerdict atomic.Bool
}

// Main is the nfcsec program, and returns its exit status.
func Main() int {
	a := new(app)
	cmd, err := a.command().ExecuteC()
	a.own.CloseSoon()
	a.conclude(cmd, err)
	dieIfInterrupted(err)
	return exitStatus(cmd, err)
}

func printError(err error) { printMessage(describeError(err)) }

// barShown is set once a progress bar may be on the terminal's last line.
var barShown atomic.Bool

func eraseBar() {
	if barShown.Load() {
		fmt.Fprint(os.Stderr, eraseLine)
	}
}

func printMessage(message string) {
	eraseBar()
	fmt.Fprintln(os.Stderr, "nfcsec:", message)
}

// Command returns nfcsec's command line.
func Command() *cobra.Command { return new(app).command() }

func (a *app) command() *cobra.Command {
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
	a.own.AddFlags(root, flags)
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "print only data and errors")
	root.AddCommand(a.listenCommand(), a.connectCommand(), a.meetCommand(), a.secretCommand(), a.statusCommand(), a.idCommand(),
		a.sendCommand(), a.receiveCommand(), a.runCommand(), a.serveCommand(), a.exposeCommand(), a.forwardCommand(),
		a.pairCommand(), withoutDevice(setupCodeCommand()), a.peersCommand(), a.trustCommand(), a.labelCommand(), a.allowCommand(), a.unpairCommand(),
		a.fleetCommand(), a.resetCommand(), a.onTapCommand(), a.monitorCommand(), a.doctorCommand())
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		a.client.Interactive = os.Geteuid() != 0 && term.IsTerminal(int(os.Stderr.Fd()))
		if err := checkFlags(cmd); err != nil {
			return err
		}
		return a.openOwnDevice(cmd)
	}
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

// isQuiet is also true if standard error is for the result in JSON.
func (a *app) isQuiet() bool { return a.quiet || a.json && a.outcome.toStderr }

// checkFlags lets no flag be dropped in silence.
func checkFlags(cmd *cobra.Command) error {
	for _, r := range usage.Repeats(cmd, os.Args[1:]) {
		if r.Flag != "socket" { // An alias or a script may well override that one.
			return fmt.Errorf("--%s is given twice, with different values; give it once", r.Flag)
		}
		printMessage(r.String())
	}
	for _, name := range []string{"adapter", "label", "pcap"} {
		if f := cmd.Flags().Lookup(name); f != nil && f.Changed && f.Value.String() == "" {
			printMessage(fmt.Sprintf("--%s is empty, so it counts as not given", name))
		}
	}
	return nil
}

// say tells the user what is going on.
func (a *app) say(message string) {
	if !a.isQuiet() {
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

func (a *app) withJSONFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.json, "json", false, "print JSON")
	return a.makeStoppable(cmd)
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
