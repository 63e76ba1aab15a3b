package provision

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// pairTimeout is how long a board that touches may take to answer a pairing.
	pairTimeout = 30 * time.Second
	retryPause  = 500 * time.Millisecond
)

var errNotTrusted = plan.Fail(plan.Code(socket.ErrNotPaired), "the board has no owner, and does not know this device; give its setup label")

// A remote is a board, as the laptop sees it. It stays with the first one that answers.
type remote struct {
	daemon socket.Client
	peer   socket.Peer // once it has answered
	hello  plan.Hello  // the latest
}

// distrust says why a board takes no request from this device.
func distrust(hello plan.Hello) error {
	switch {
	case hello.Revoked:
		return plan.ErrRevoked
	case hello.NoLabel:
		return plan.Fail(plan.Denied, "only the board's fleet may set it up; this device needs a valid certificate whose list has provision or provision.network")
	case hello.Owned:
		return plan.ErrHasOwner
	}
	return errNotTrusted
}

// findByLabel waits for the one board that the label pins. No other is sent anything.
func (r *remote) findByLabel(ctx context.Context, label setupcode.Label) error {
	for tap, err := range r.daemon.Taps(ctx) {
		switch {
		case err != nil:
			return err
		case tap.Touching && label.Pins(tap.Peer.ID):
			r.daemon.Peer = tap.Peer.ID
			return nil
		case tap.Touching:
			say("a device is touching, but it is not the board of this setup label; still waiting")
		}
	}
	return context.Cause(ctx)
}

// open returns a channel on which the board has said hello. It waits for a board that is still starting.
func (r *remote) open(ctx context.Context) (*socket.Conn, *bufio.Reader, plan.Hello, error) {
	client := r.daemon
	client.Paired = client.Peer == "" // Without a label or a name, only a board that this device knows will do.
	for told := false; ; (&backoff.Delay{Min: retryPause, Max: retryPause}).Sleep(ctx) {
		conn, err := connect(ctx, client)
		if err == nil {
			r.peer, r.daemon.Peer, client.Peer = conn.Peer(), conn.Peer().ID, conn.Peer().ID
			context.AfterFunc(ctx, func() { _ = conn.Abort() })
			in := plan.NewReader(conn)
			var hello plan.Hello
			if hello, err = plan.Read[plan.Hello](in); err == nil {
				r.hello = hello
				return conn, in, hello, nil
			}
			_ = conn.Abort()
		}
		switch {
		case ctx.Err() != nil:
			return nil, nil, plan.Hello{}, context.Cause(ctx)
		case errors.Is(err, socket.ErrUnknownService) && !told:
			say("the board is touching, but does not offer its set-up yet; waiting, since it may be starting")
			told = true
		case !errors.Is(err, socket.ErrUnknownService) && !errors.Is(err, syscall.ECONNRESET):
			return nil, nil, plan.Hello{}, err
		}
	}
}

// connect opens a channel to the board. A daemon that admits only paired peers lets an installer
// open no service but the one in its list.
func connect(ctx context.Context, client socket.Client) (*socket.Conn, error) {
	conn, refusal := client.Connect(ctx, plan.Service)
	if !errors.Is(refusal, socket.ErrNotPaired) {
		return conn, refusal
	}
	conn, err := client.Connect(ctx, plan.NetworkService)
	if err != nil {
		return nil, refusal
	}
	return conn, nil
}

func hangUp(conn *socket.Conn) { _ = errors.Join(conn.SetWriteDeadline(time.Now()), conn.Close()) }

func (r *remote) greet(ctx context.Context) (plan.Hello, error) {
	conn, _, hello, err := r.open(ctx)
	if err == nil {
		hangUp(conn)
	}
	return hello, err
}

// pair makes the board and this device know each other, as far as they do not. The board gets no
// service of this device.
func (r *remote) pair(ctx context.Context, label setupcode.Label) (plan.Hello, error) {
	terms := socket.Terms{Allow: string(allow.None)}
	for {
		hello, err := r.greet(ctx)
		switch {
		case errors.Is(err, socket.ErrNotPaired): // The board's daemon takes only paired peers.
		case err != nil:
			return hello, err
		case hello.NetworkOnly && !hello.Owned: // The setup label gives more than an installer's list.
		case hello.Trusted && r.peer.Paired:
			return hello, nil
		case hello.Trusted:
			_, err := r.daemon.Trust(ctx, r.peer.ID, terms)
			return hello, err
		case hello.Owned || hello.Revoked:
			return hello, distrust(hello)
		case hello.CannotStore:
			return hello, plan.ErrCannotStore
		}
		refused := err != nil
		switch err := r.prove(ctx, label, terms); {
		case err == nil:
			say("paired with the board")
		case ctx.Err() == nil && refused && errors.Is(err, socket.ErrTimeout):
			return hello, fmt.Errorf("the board does not pair, so it seems that %w", plan.ErrHasOwner)
		case ctx.Err() != nil || !errors.Is(err, socket.ErrTimeout) && !errors.Is(err, socket.ErrUnconfirmed):
			return hello, err
		}
	}
}

// prove pairs by the setup label. The label pins the one device that is asked, so a problem would
// only come again, and the first one ends the try.
func (r *remote) prove(ctx context.Context, label setupcode.Label, terms socket.Terms) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	client := r.daemon
	client.Timeout = pairTimeout
	_, err := client.PairWithCode(ctx, label.Reveal(), terms, func(problem error) {
		stop(fmt.Errorf("%w; if this is the board's latest setup label, its card may be read-only or full", problem))
	})
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// request returns the board's last event. If the devices part, it asks again at the next touch,
// with the same ticket.
func (r *remote) request(ctx context.Context, request plan.Request) (plan.Event, error) {
	request.Ticket = rand.Text()
	for shown := 0; ; {
		conn, in, hello, err := r.open(ctx)
		if err != nil {
			return plan.Event{}, err
		}
		request.Time = time.Now().Unix()
		err = distrust(hello)
		if hello.Trusted {
			err = plan.Write(conn, request)
		}
		var event plan.Event
		for seen := 0; err == nil; seen++ {
			if event, err = plan.Read[plan.Event](in); err != nil || event.Progress == "" {
				break
			} else if seen >= shown {
				say(event.Progress)
				shown++
			}
		}
		switch hangUp(conn); {
		case ctx.Err() != nil:
			return event, context.Cause(ctx)
		case errors.Is(err, syscall.ECONNRESET), errors.Is(err, io.EOF):
			say("the board goes on by itself; touch it again for the verdict")
		case err == nil && event.Failure != nil:
			return event, event.Failure
		default:
			return event, err
		}
	}
}

// reportParting says when the board is lifted, until ctx ends.
func reportParting(ctx context.Context, daemon socket.Client) {
	for tap, err := range daemon.Taps(ctx) {
		if err == nil && !tap.Touching && tap.Peer.ID == daemon.Peer {
			say("the devices parted; touch the board again to go on")
		}
	}
}
