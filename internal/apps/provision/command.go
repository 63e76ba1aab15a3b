// Package provision is the nfcsec-provision command. It reaches the daemon only through package
// socket, so the daemon needs no right and no code for Wi-Fi.
package provision

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/version"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/base/usage"
	"github.com/nfcsecd/nfcsecd/socket"
)

// An app is the settings that the commands share.
type app struct {
	daemon  socket.Client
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
	failure := describe(err)
	if say(failure.Message); a.json && cmd.Name() == "set-up" {
		_ = json.NewEncoder(os.Stdout).Encode(report{Failure: failure}) // The exit status remains.
	}
	return 1
}

// describe gives an error its code, and the advice that the client keeps out of its messages.
func describe(err error) *plan.Failure {
	f := plan.FailureOf(err)
	if refusal, ok := errors.AsType[*socket.Error](err); ok {
		f.Code = plan.Code(refusal.Code)
	} else if errors.Is(err, socket.ErrNoDaemon) {
		f.Code = plan.Code(socket.ErrNoDaemon)
	}
	if advice, _ := errors.AsType[fault.Advice](err); advice != "" {
		f.Message += "; " + string(advice)
	}
	return f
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
		Long:    "Run prepare on each board's image, and set-up on a laptop that is held against the\nboard. The board then has its Wi-Fi, its name, and your ssh key.",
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

func (a *app) serveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "serve", Short: "Be the board's side; its systemd unit runs this", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			return board.Serve(ctx, board.ThisMachine(), a.daemon, slog.New(slog.NewTextHandler(os.Stderr, nil)))
		},
	}
}

func (a *app) resetCommand() *cobra.Command {
	var peer string
	cmd := a.withMaxTime(&cobra.Command{
		Use: "reset", Short: "Make a board ready for its next owner", Args: exactly(0),
		Long: `It removes the board's pairings, fleets, Wi-Fi networks and ssh keys, and makes its
setup label work again. Run it as root on the board, or with --peer on the owner's
laptop. It reads y or n from standard input.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			remote, what := cmd.Flags().Changed("peer"), "this machine"
			if remote {
				what = strconv.Quote(peer)
			} else if !board.ThisMachine().Has(board.CodeFile) {
				return errors.New("this machine is no prepared board, or you are not root; to reset a board by touch, name it with --peer")
			}
			answer, _ := ask(cmd.Context(), fmt.Sprintf("remove every pairing, Wi-Fi network and ssh key from %s? [y/n]", what), false) // No answer is a no.
			if !slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(answer))) {
				return errors.New("nothing was reset")
			}
			var err error
			if remote {
				err = a.resetByTouch(cmd.Context(), peer)
			} else {
				err = board.ThisMachine().Reset(cmd.Context())
			}
			if err == nil {
				say("the board is reset, and its setup label works again")
			}
			return err
		},
	})
	cmd.Flags().StringVar(&peer, "peer", "", "reset the `BOARD` with this name or ID, by touch")
	return cmd
}

func (a *app) resetByTouch(ctx context.Context, peer string) error {
	r := &remote{daemon: a.daemon.WithPeer(peer)}
	if hello, err := r.greet(ctx); err != nil {
		return err
	} else if !hello.Trusted {
		return distrust(hello)
	}
	_, err := r.request(ctx, plan.Request{Action: plan.Reset})
	if errors.Is(err, errNotTrusted) { // The devices parted before the verdict, and the board has forgotten this one.
		return nil
	}
	return err
}
