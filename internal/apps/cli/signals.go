package cli

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// An interruption is the signal that stopped a command.
type interruption struct{ signal syscall.Signal }

func (i interruption) Error() string { return "stopped by the signal " + unix.SignalName(i.signal) }

// catch returns a context that ends with an interruption at one of the signals. A signal
// that was ignored at the start, as under nohup, stays ignored. A second one is not caught.
func catch(ctx context.Context, signals ...syscall.Signal) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	caught := make(chan os.Signal, 1)
	for _, s := range signals {
		if !signal.Ignored(s) {
			signal.Notify(caught, s)
		}
	}
	go func() {
		defer signal.Stop(caught)
		select {
		case s := <-caught:
			cancel(interruption{s.(syscall.Signal)})
		case <-ctx.Done():
		}
	}()
	return ctx, func() { cancel(nil) }
}

// interruptible is for a command that must clear up when it is told to stop.
func interruptible(ctx context.Context) (_ context.Context, stop func()) {
	return catch(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
}

// dieIfInterrupted ends the process by the signal that err names, if it names one. Only
// that makes a shell stop the script or the loop that the command is in.
func dieIfInterrupted(err error) {
	if i, ok := errors.AsType[interruption](err); ok {
		signal.Reset(i.signal)
		_ = syscall.Kill(os.Getpid(), i.signal)
		time.Sleep(time.Second) // Another thread may be the one to take the signal.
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
	if errors.As(context.Cause(ctx), new(interruption)) {
		return nil
	}
	return context.Cause(ctx)
}
