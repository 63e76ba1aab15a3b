package kernel

import (
	"context"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

var errWrongRole = fmt.Errorf("%w: the device in the field is a target, like this one; give one of them another role", link.ErrNotPeer)

// A tap waits for one peer on an adapter, and serves it.
//
//	                     target found              LLCP
//	preparing ─▶ polling ────────────▶ choosing ────────▶ activating
//	                │                      │ native           │
//	                │                      ▼                  │ link up,
//	                │                servingNative            │ as initiator
//	                │  link up, as target                     ▼
//	                └────────────────────────────────────▶ servingLLCP
//
// Each serving state leads to over, and so does an error in any state. The socket
// and the events belong to the tap, so nothing is left over for the next one.
type tap struct {
	*adapter
	conn   packetConn
	events events
	target nfcnl.Target // from choosing on
	mode   nfcnl.Mode   // in servingLLCP
}

type tapState uint8

const (
	preparing tapState = iota
	polling
	choosing
	activating
	servingLLCP
	servingNative
	over
)

// run fails with errNoEvent if no peer came.
func (t *tap) run(ctx context.Context) (err error) {
	defer t.close()
	for state := preparing; err == nil && state != over; {
		state, err = t.step(ctx, state)
	}
	return err
}

// step does the work of one state. With an error, the next state has no meaning.
func (t *tap) step(ctx context.Context, state tapState) (next tapState, err error) {
	switch state {
	case preparing:
		return polling, t.open()
	case polling:
		return t.awaitPeer(ctx)
	case choosing:
		return t.choose()
	case activating:
		event, err := t.poller.activate(ctx, t.events, t.target)
		t.mode = event.Mode
		return servingLLCP, err
	case servingNative:
		return over, t.serveNative(ctx, t.target)
	default:
		return over, t.serveLinks(ctx, t.events, t.conn, t.mode)
	}
}

func (t *tap) open() (err error) {
	if t.conn, err = t.prepare(); err != nil {
		return err
	}
	if t.events, err = t.watch(); err != nil {
		return deviceError{err}
	}
	return nil
}

// close keeps the service bound until the adapter is released, so that a peer that
// links at the last moment does not conclude that this device lacks the service.
func (t *tap) close() {
	if t.events.sub != nil {
		t.events.close()
	}
	if t.conn != nil {
		t.poller.release()
		t.conn.Close()
	}
}

func (t *tap) awaitPeer(ctx context.Context) (tapState, error) {
	event, err := t.poll(ctx, t.events)
	if err != nil {
		return over, err
	}
	t.poller.succeeded()
	if event.Kind == nfcnl.TargetsFound {
		return choosing, nil
	}
	t.mode = event.Mode
	return servingLLCP, nil
}

func (t *tap) choose() (_ tapState, err error) {
	if t.target, err = t.chooseTarget(); err != nil {
		return over, err
	}
	switch {
	case t.role == link.Target: // pn544 looks for targets whatever it is asked.
		return over, errWrongRole
	case t.native:
		return servingNative, nil
	}
	return activating, nil
}
