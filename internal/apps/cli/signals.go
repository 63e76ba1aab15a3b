package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// An interruption is the signal that stopped a command.
type interruption struct{ signal syscall.Signal }

func (i interruption) Error() string { return "stopped by the signal " + stopSignals[i.signal] }

// stopSignals are those that stop a command, with their names.
var stopSignals = map[syscall.Signal]string{syscall.SIGINT: "SIGINT", syscall.SIGTERM: "SIGTERM", syscall.SIGHUP: "SIGHUP"}

// programGrace is how long a program that a command runs has between SIGTERM and being killed. What
// the program leaves running may hold its output open for that long too.
const programGrace = time.Second

// overtime is how long a command gets to clear up after a signal or --max-time, before the process exits.
const overtime = programGrace + 2*time.Second

// catchSignals returns a context that ends with an interruption at SIGINT, SIGTERM or SIGHUP. A signal
// that was ignored at the start, as under nohup, stays ignored. A second signal ends the process at
// once, unless a result in JSON is due: timeout(1) and systemd may well send two.
func (a *app) catchSignals(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancelCause(ctx)
	caught := make(chan os.Signal, 1)
	for s := range stopSignals {
		if !signal.Ignored(s) {
			signal.Notify(caught, s)
		}
	}
	go func() {
		first := <-caught
		cancel(interruption{first.(syscall.Signal)})
		if !a.json {
			signal.Stop(caught)
		}
	}()
	return ctx
}

// makeStoppable makes cmd return when a signal or --max-time stops it, even if it is stuck in a read
// or a write of the user's. A command that has started its requests first gets time to clear up.
func (a *app) makeStoppable(cmd *cobra.Command) *cobra.Command {
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := a.catchSignals(cmd.Context())
		if a.maxTime > 0 {
			tooSlow := fault.New(fault.Timeout, fmt.Sprintf("the command did not finish within its --max-time of %v", a.maxTime))
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeoutCause(ctx, a.maxTime, tooSlow)
			defer cancel()
		}
		cmd.SetContext(ctx)
		done := make(chan error, 1)
		go func() { done <- a.closeOwnDevice(run(cmd, args)) }()
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
		}
		if !a.outcome.started.Load() {
			return context.Cause(ctx)
		}
		if a.setsOwnOvertime.Load() {
			return <-done
		}
		select {
		case err := <-done:
			return err
		case <-time.After(overtime):
			return context.Cause(ctx)
		}
	}
	return cmd
}

func isInterruption(err error) bool { return errors.As(err, new(interruption)) }

// dieIfInterrupted ends the process by the signal that err names, if it names one. Only
// that makes a shell stop the script or the loop that the command is in.
func dieIfInterrupted(err error) {
	if i, ok := errors.AsType[interruption](err); ok {
		dieBy(i.signal)
	}
}

// untilInterrupted calls step until it fails. For a command that runs until it is
// interrupted, that is no failure.
func untilInterrupted(ctx context.Context, step func() error) error {
	for {
		if err := step(); ctx.Err() != nil {
			return unlessInterrupted(ctx)
		} else if err != nil {
			return err
		}
	}
}

// unlessInterrupted returns why ctx has ended, or nil if a signal ended it.
func unlessInterrupted(ctx context.Context) error {
	if isInterruption(context.Cause(ctx)) {
		return nil
	}
	return context.Cause(ctx)
}
