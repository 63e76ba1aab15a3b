// Package provision is the nfcsec-provision command. It reaches the daemon only through package
// socket, so the daemon needs no right and no code for Wi-Fi.
package provision

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/version"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/laptop"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/apps/standalone"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/base/usage"
	"github.com/nfcsecd/nfcsecd/socket"
)

// An app is the settings that the commands share.
type app struct {
	daemon  socket.Client
	own     standalone.Device
	json    bool
	maxTime time.Duration
}

// Main is the nfcsec-provision program, and returns its exit status.
func Main() int {
	a := new(app)
	cmd, err := a.command().ExecuteC()
	if err == nil {
		return 0
	}
	failure := laptop.FailureOf(err)
	if say(failure.Message); a.json && cmd.Name() == "set-up" {
		_ = json.NewEncoder(os.Stdout).Encode(laptop.Report{Failure: failure}) // The exit status remains.
	}
	return 1
}

// say tells the user something, which may hold the board's text.
func say(message string) {
	const maxMessage = 1000
	fmt.Fprintln(os.Stderr, "nfcsec-provision:", text.Clean(message, maxMessage))
}

// Command returns nfcsec-provision's command line.
func Command() *cobra.Command { return new(app).command() }

func (a *app) command() *cobra.Command {
	root := &cobra.Command{
		Use: "nfcsec-provision", Short: "Set up a board that has no screen, with one command and one touch",
		Long:    "Run prepare on each board's image, and set-up on a laptop that is held against the\nboard. The board then has its network, its name, and your ssh key.",
		Version: version.String(), SilenceUsage: true, SilenceErrors: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if repeats := usage.Repeats(cmd, os.Args[1:]); len(repeats) > 0 {
				return plan.Fail(plan.BadSettings, fmt.Sprintf("--%s is given twice, with different values; give it once", repeats[0].Flag))
			}
			a.daemon.Interactive = os.Geteuid() != 0 && onTerminal()
			return nil
		},
	}
	root.SetFlagErrorFunc(usage.FlagError)
	root.PersistentFlags().StringVar(&a.daemon.Path, "socket", "", "`PATH` of the daemon's socket (default $NFCSEC_SOCKET or /run/nfcsec/nfcsec.sock)")
	root.AddCommand(a.prepareCommand(), a.serveCommand(), a.setUpCommand(), a.resetCommand())
	return root
}

// exactly does not quote a stray argument, which may be a password.
func exactly(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return plan.Fail(plan.BadSettings, "wrong number of arguments; usage: "+cmd.UseLine())
		}
		return nil
	}
}

func (a *app) withMaxTime(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().DurationVar(&a.maxTime, "max-time", 0, "fail if the whole command takes over `DURATION` (default never)")
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if a.maxTime != 0 {
			tooSlow := plan.Fail(plan.Code(socket.ErrTimeout), fmt.Sprintf("that took over %v; the board goes on with what it has been sent, and the same command is safe to run again", a.maxTime))
			ctx, cancel := context.WithTimeoutCause(cmd.Context(), a.maxTime, tooSlow)
			defer cancel()
			cmd.SetContext(ctx)
		}
		return run(cmd, args)
	}
	return cmd
}

// withOwnDevice lets cmd do without the daemon.
func (a *app) withOwnDevice(cmd *cobra.Command) {
	a.own.AddFlags(cmd, cmd.Flags())
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := a.own.Open(cmd, &a.daemon, true); err != nil {
			return plan.Fail(plan.BadSettings, err.Error())
		}
		if err := run(cmd, args); err != nil {
			a.own.CloseSoon()
			return err
		}
		if err := a.own.Close(say); err != nil { // The board has given its verdict, and that is printed.
			say(err.Error())
		}
		return nil
	}
}
