package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/socket"
)

// connect opens a channel. If the user gave --timeout, the peer has that long to start its
// service too.
func (a *app) connect(cmd *cobra.Command, name string, early socket.Early) (*socket.Conn, error) {
	deadline := time.Now().Add(a.client.Timeout)
	ctx, client := leaveDeadlineToDaemon(cmd.Context(), a.client)
	conn, refusal := client.ConnectWith(ctx, name, early)
	if !errors.Is(refusal, socket.ErrUnknownService) || mayHaveArrived(refusal) || !cmd.Flags().Changed("timeout") {
		return conn, refusal
	}
	a.say(fmt.Sprintf("the peer is touching, but nothing there listens on %q yet", name))
	ctx, client = leaveDeadlineToDaemon(cmd.Context(), a.clientUntil(deadline))
	client.Wait = true
	conn, err := client.ConnectWith(ctx, name, early)
	switch {
	case !errors.Is(err, socket.ErrTimeout):
		return conn, err
	case mayHaveArrived(err):
		return nil, fault.InDoubt(faultOf(refusal))
	}
	return nil, refusal
}

// leaveDeadlineToDaemon moves ctx's deadline into the client's timeout, since only the daemon knows
// what has become of a request when its wait ends. Any other cause still ends the context that it returns.
func leaveDeadlineToDaemon(ctx context.Context, client socket.Client) (context.Context, socket.Client) {
	deadline, bounded := ctx.Deadline()
	if !bounded || ctx.Err() != nil {
		return ctx, client
	}
	left := max(time.Until(deadline).Round(time.Millisecond), time.Millisecond)
	client.Timeout = min(cmp.Or(client.Timeout, left), left)
	untilSignal, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	context.AfterFunc(ctx, func() {
		if !errors.Is(ctx.Err(), context.DeadlineExceeded) {
			cancel(context.Cause(ctx))
		}
	})
	return untilSignal, client
}

// closeWithoutWaiting closes cleanly, and leaves the rest to the daemon, or to the closing of the
// command's own device.
func closeWithoutWaiting(conn *socket.Conn) {
	_ = conn.SetWriteDeadline(time.Now())
	_ = conn.Close()
}

// mayHaveArrived reports whether the peer's program may have acted on a request that has failed.
func mayHaveArrived(err error) bool {
	return errors.Is(err, socket.ErrMayHaveArrived) || fault.MayHaveArrived(err)
}

// cameToNothing reports whether a request is known to have done nothing on either device: it never
// reached the daemon, or the daemon has ended it and says so.
func cameToNothing(err error) bool {
	refusal, answered := errors.AsType[*socket.Error](err)
	if !answered {
		return errors.Is(err, socket.ErrNoDaemon)
	}
	switch fault.Code(refusal.Code) {
	case fault.Unconfirmed, fault.Cancelled, fault.Failed: // The exchange may have been under way.
		return false
	default:
		return !mayHaveArrived(err)
	}
}

// clientUntil returns a client that waits until the deadline, or for ever if there is no timeout.
func (a *app) clientUntil(deadline time.Time) socket.Client {
	client := a.client
	if client.Timeout > 0 {
		client.Timeout = max(time.Until(deadline).Round(time.Millisecond), time.Millisecond)
	}
	return client
}

// A lastingListener holds a service name across restarts of the daemon.
type lastingListener struct {
	*app
	name    string
	current *socket.Listener
}

// listen fails if the name cannot be held now.
func (a *app) listen(ctx context.Context, name string) (*lastingListener, error) {
	l, err := a.client.Listen(ctx, name)
	return &lastingListener{a, name, l}, err
}

func (l *lastingListener) close() { l.current.Close() }

// accept waits for a channel until ctx ends, or the daemon refuses the request.
func (l *lastingListener) accept(ctx context.Context) (*socket.Conn, error) {
	for {
		current := l.current
		stop := context.AfterFunc(ctx, func() { current.Close() })
		conn, err := current.AcceptConn()
		if stop(); ctx.Err() != nil || !daemonIsAway(err) {
			return conn, err
		}
		l.say("the daemon has stopped; waiting for it to start again")
		if err := l.listenAgain(ctx); err != nil {
			return nil, err
		}
		l.say(fmt.Sprintf("listening on %q again", l.name))
	}
}

func (l *lastingListener) listenAgain(ctx context.Context) error {
	for delay := restartDelay; ctx.Err() == nil; delay.Sleep(ctx) {
		if next, err := l.client.Listen(ctx, l.name); err == nil {
			l.current = next
			return nil
		} else if !daemonIsAway(err) {
			return err
		}
	}
	return context.Cause(ctx)
}

// connectPatiently is Connect, and waits within the timeout for a daemon that is restarting.
func (a *app) connectPatiently(ctx context.Context, name string) (*socket.Conn, error) {
	client, deadline := a.client, time.Now().Add(a.client.Timeout)
	for delay := restartDelay; ; client = a.clientUntil(deadline) {
		conn, err := client.Connect(ctx, name)
		if !daemonIsAway(err) || a.client.Timeout > 0 && time.Now().After(deadline) {
			return conn, err
		}
		delay.Sleep(ctx)
	}
}

// restartDelay paces the tries to reach a daemon that has stopped.
var restartDelay = backoff.Delay{Min: 50 * time.Millisecond, Max: 500 * time.Millisecond}

func daemonIsAway(err error) bool {
	return hasCode(err, fault.Cancelled) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ENOENT)
}
