package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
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
	conn, refusal := connectInTime(cmd.Context(), a.client, name, early)
	if !errors.Is(refusal, socket.ErrUnknownService) || !cmd.Flags().Changed("timeout") {
		return conn, refusal
	}
	a.say(fmt.Sprintf("the peer is touching, but nothing there listens on %q yet", name))
	client := a.clientUntil(deadline)
	client.Wait = true
	conn, err := connectInTime(cmd.Context(), client, name, early)
	if errors.Is(err, socket.ErrTimeout) && !mayHaveArrived(err) {
		return nil, refusal
	}
	return conn, err
}

// connectInTime leaves it to the daemon to end the wait at ctx's deadline, since only the daemon
// knows whether the early bytes have left.
func connectInTime(ctx context.Context, client socket.Client, name string, early socket.Early) (*socket.Conn, error) {
	deadline, bounded := ctx.Deadline()
	left := max(time.Until(deadline).Round(time.Millisecond), time.Millisecond)
	if !bounded {
		return client.ConnectWith(ctx, name, early)
	}
	client.Timeout = min(cmp.Or(client.Timeout, left), left)
	return client.ConnectWith(context.WithoutCancel(ctx), name, early)
}

// mayHaveArrived reports whether the peer's program may have acted on the early bytes of a
// request that has failed.
func mayHaveArrived(err error) bool {
	return err != nil && strings.Contains(err.Error(), fault.ArrivalPhrase)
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
