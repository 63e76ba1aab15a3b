// Package laptop is the side of a set-up that a person holds, be it a laptop or a phone. It asks no
// questions and reads no files, and builds for any system.
package laptop

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"sync"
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

// A Board is one as the laptop sees it. It stays with the first board that answers.
type Board struct {
	Client socket.Client // its Peer may name the board
	Say    func(string)  // tells the user something, which may hold the board's text

	Peer  socket.Peer // once the board has answered
	Hello plan.Hello  // the latest
}

// Reach waits for the board, and returns once the board takes requests from this device. With a
// setup label it pairs the two if need be. Without one, they must know each other.
func (b *Board) Reach(ctx context.Context, label *setupcode.Label) (hello plan.Hello, err error) {
	b.Say("hold this device against the board")
	if label != nil {
		hello, err = b.reachByLabel(ctx, *label)
	} else {
		hello, err = b.greet(ctx)
	}
	if err != nil {
		return hello, err
	}
	if !hello.Trusted {
		return hello, distrust(hello)
	}
	if hello.EarlierOwners > 0 && !hello.Settled {
		b.Say(fmt.Sprintf("this board is not new; earlier owners: %d. Each had root on it; unless you trust them, write its card again and prepare it", hello.EarlierOwners))
	}
	return hello, nil
}

func (b *Board) reachByLabel(ctx context.Context, label setupcode.Label) (plan.Hello, error) {
	if err := b.findByLabel(ctx, label); err != nil {
		return plan.Hello{}, err
	}
	return b.pair(ctx, label)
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
func (b *Board) findByLabel(ctx context.Context, label setupcode.Label) error {
	for tap, err := range b.Client.Taps(ctx) {
		switch {
		case err != nil:
			return err
		case tap.Touching && label.Pins(tap.Peer.ID):
			b.Client.Peer = tap.Peer.ID
			return nil
		case tap.Touching:
			b.Say("a device is touching, but it is not the board of this setup label; still waiting")
		}
	}
	return context.Cause(ctx)
}

// open returns a channel on which the board has said hello. It waits for a board that is still starting.
func (b *Board) open(ctx context.Context) (*socket.Conn, *bufio.Reader, plan.Hello, error) {
	client := b.Client
	client.Paired = client.Peer == "" // Without a label or a name, only a board that this device knows will do.
	for told := false; ; (&backoff.Delay{Min: retryPause, Max: retryPause}).Sleep(ctx) {
		conn, err := connect(ctx, client)
		if err == nil {
			b.Peer, b.Client.Peer, client.Peer = conn.Peer(), conn.Peer().ID, conn.Peer().ID
			context.AfterFunc(ctx, func() { _ = conn.Abort() })
			in := plan.NewReader(conn)
			var hello plan.Hello
			if hello, err = plan.Read[plan.Hello](in); err == nil {
				b.Hello = hello
				return conn, in, hello, nil
			}
			_ = conn.Abort()
		}
		switch {
		case ctx.Err() != nil:
			return nil, nil, plan.Hello{}, context.Cause(ctx)
		case errors.Is(err, socket.ErrUnknownService) && !told:
			b.Say("the board is touching, but does not offer its set-up yet; waiting, since it may be starting")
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

func (b *Board) greet(ctx context.Context) (plan.Hello, error) {
	conn, _, hello, err := b.open(ctx)
	if err == nil {
		hangUp(conn)
	}
	return hello, err
}

// pair makes the board and this device know each other, as far as they do not. The board gets no
// service of this device.
func (b *Board) pair(ctx context.Context, label setupcode.Label) (plan.Hello, error) {
	terms := socket.Terms{Allow: string(allow.None)}
	for {
		hello, err := b.greet(ctx)
		switch {
		case errors.Is(err, socket.ErrNotPaired): // The board's daemon takes only paired peers.
		case err != nil:
			return hello, err
		case hello.NetworkOnly && !hello.Owned: // The setup label gives more than an installer's list.
		case hello.Trusted && b.Peer.Paired:
			return hello, nil
		case hello.Trusted:
			_, err := b.Client.Trust(ctx, b.Peer.ID, terms)
			return hello, err
		case hello.Owned || hello.Revoked:
			return hello, distrust(hello)
		case hello.CannotStore:
			return hello, plan.ErrCannotStore
		}
		refused := err != nil
		switch err := b.prove(ctx, label, terms); {
		case err == nil:
			b.Say("paired with the board")
		case ctx.Err() == nil && refused && errors.Is(err, socket.ErrTimeout):
			return hello, fmt.Errorf("the board does not pair, so it seems that %w", plan.ErrHasOwner)
		case ctx.Err() != nil || !errors.Is(err, socket.ErrTimeout) && !errors.Is(err, socket.ErrUnconfirmed):
			return hello, err
		}
	}
}

// prove pairs by the setup label. The label pins the one device that is asked, so a problem would
// only come again, and the first one ends the try.
func (b *Board) prove(ctx context.Context, label setupcode.Label, terms socket.Terms) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	client := b.Client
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
func (b *Board) request(ctx context.Context, request plan.Request) (plan.Event, error) {
	request.Ticket = rand.Text()
	for shown := 0; ; {
		conn, in, hello, err := b.open(ctx)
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
				b.Say(event.Progress)
				shown++
			}
		}
		switch hangUp(conn); {
		case ctx.Err() != nil:
			return event, context.Cause(ctx)
		case errors.Is(err, syscall.ECONNRESET), errors.Is(err, io.EOF):
			b.Say("the board goes on by itself; touch it again for the verdict")
		case err == nil && event.Failure != nil:
			return event, event.Failure
		default:
			return event, err
		}
	}
}

// ReportParting says each time that the board is lifted, until stop is called.
func (b *Board) ReportParting(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	client := b.Client
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for tap, err := range client.Taps(ctx) {
			if err == nil && !tap.Touching && tap.Peer.ID == client.Peer {
				b.Say("the devices parted; touch the board again to go on")
			}
		}
	})
	return func() {
		cancel()
		watcher.Wait()
	}
}
