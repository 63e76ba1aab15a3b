package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/apps/call"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/socket"
)

// ownFailureOfRun is the exit status of nfcsec run when the peer's program has given none.
const ownFailureOfRun = 255

// A programStatus is an exit status of the peer's program other than 0.
type programStatus int

func (s programStatus) Error() string {
	return fmt.Sprint("on the peer, the program failed with exit status ", int(s))
}

func (a *app) runCommand() *cobra.Command {
	return a.withPeerFlags(&cobra.Command{
		Use: "run [--peer PEER] NAME [-- WORDS]", Short: "Run the program that the peer serves as NAME",
		Long: `Standard input, output and errors are joined to the program of nfcsec serve on the
peer. The command exits with that program's status, or with 255 for a failure of
its own. On a terminal, the program's control characters are replaced.

A call runs at most once, and goes on at the next tap if the devices part. If it
breaks before its input has ended, the program is stopped; otherwise the program is
left to finish. So give a restart or the like </dev/null.

With --json, the end of the program's errors is in the result.`,
		Example: "  nfcsec run --peer sensor logs -- --unit NetworkManager --lines 50",
		Args: func(cmd *cobra.Command, args []string) error {
			hasStrayWords := len(args) > 1 && cmd.ArgsLenAtDash() != 1
			if len(args) == 0 || hasStrayWords {
				return fmt.Errorf("give one name, and any words after --; usage: %s", cmd.UseLine())
			}
			return line.CheckName(args[0])
		},
		RunE: func(cmd *cobra.Command, args []string) error { return a.run(cmd, args[0], args[1:]) },
	})
}

func (a *app) run(cmd *cobra.Command, name string, words []string) error {
	ready := readyInput(os.Stdin)
	opening, err := call.Opening(words, ready.Data, ready.Last)
	if err != nil {
		return err
	}
	a.warnIfAnyoneWillDo(cmd.Context())
	defer a.waitFor(cmd.Context(), fmt.Sprintf("a peer that serves %q", name))()
	conn, err := a.connect(cmd, name, socket.Early{Data: opening})
	if err != nil {
		a.outcome.setRetrySafe(!mayHaveArrived(err))
		return explainUnansweredCall(err)
	}
	a.connected(conn.Peer())
	caller := new(call.Caller)
	if !ready.Last {
		caller.Stdin = os.Stdin
	}
	err = skipEarly(os.Stdin, ready)
	status := 0
	if err == nil {
		status, err = a.callOn(cmd.Context(), conn, caller)
	}
	a.outcome.update(func(r *result) { r.Started = caller.Started() })
	if err != nil {
		_ = conn.Abort()
		outlook, safe := caller.Outlook(err)
		a.outcome.setRetrySafe(safe)
		return withOutlook(err, outlook)
	}
	a.hasVerdict.Store(true)
	closeWithoutWaiting(conn)
	a.outcome.update(func(r *result) { r.ExitStatus = &status })
	if status != 0 {
		return programStatus(status)
	}
	return nil
}

// readyInput is peek for a call's opening, and also knows an input that is empty.
func readyInput(in *os.File) socket.Early {
	if isEmpty(in) {
		return socket.Early{Last: true}
	}
	ready := peek(in)
	if len(ready.Data) > call.MaxOpeningInput {
		return socket.Early{Data: ready.Data[:call.MaxOpeningInput]}
	}
	return ready
}

// explainUnansweredCall puts what early bytes mean for a call in place of the general warning.
func explainUnansweredCall(err error) error {
	if !mayHaveArrived(err) {
		return err
	}
	outlook, _ := new(call.Caller).Outlook(err)
	return withOutlook(withoutArrivalWarning(err), outlook)
}

// callOn joins the caller to this command's outputs, and runs the call until ctx ends.
func (a *app) callOn(ctx context.Context, conn *socket.Conn, caller *call.Caller) (status int, _ error) {
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	stdout, stderr := safeForTerminal(os.Stdout), safeForTerminal(os.Stderr)
	caller.Stdout, caller.Stderr = stdout, stderr
	if a.json {
		var tail text.Tail
		caller.Stderr = &tail
		defer a.keepErrors(&tail)
	}
	status, err := caller.Run(conn)
	if errors.Is(err, net.ErrClosed) && ctx.Err() != nil {
		return 0, context.Cause(ctx)
	}
	return status, err
}

func (a *app) keepErrors(tail *text.Tail) {
	a.outcome.update(func(r *result) {
		r.Stderr = tail.String()
		if tail.IsCut() {
			r.Warnings = append(r.Warnings, "stderr has only the end of the program's errors; leave --json out to see all")
		}
	})
}

// safeForTerminal leaves the bytes for a file or a pipe as they are.
func safeForTerminal(out *os.File) io.Writer {
	if term.IsTerminal(int(out.Fd())) {
		return text.NewCleanWriter(out)
	}
	return out
}

// exitStatus returns the one for a command that has ended with err.
func exitStatus(cmd *cobra.Command, err error) int {
	status, isProgramsOwn := errors.AsType[programStatus](err)
	switch {
	case err == nil:
		return 0
	case isProgramsOwn:
		return int(status)
	case cmd.Name() == "run":
		return ownFailureOfRun
	}
	return 1
}
