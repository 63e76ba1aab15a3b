package adapter

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// A poll is started afresh this often, since one that has died says nothing.
	pollPeriod = time.Minute

	// busyPeriod is how long to listen on an adapter that refuses to poll.
	busyPeriod = 5 * time.Second

	// A failed activation says nothing either. The kernel gives up at 1.34 s, but
	// on nfcsim a target that has not answered by quickActivation has changed its role.
	activateTimeout = 1500 * time.Millisecond
	quickActivation = 400 * time.Millisecond

	// turnGap lets the kernel wind up one poll before the next starts.
	turnGap = 5 * time.Millisecond
)

var errNotPeer = errors.New("not an NFC-SEC peer")

// poll waits until a target is found, or an initiator has brought a link up.
func (a *adapter) poll(ctx context.Context, events events) (nfcnl.Event, error) {
	await := func(limit time.Duration) (nfcnl.Event, error) {
		return events.await(ctx, limit, nfcnl.TargetsFound, nfcnl.LinkUp)
	}
	for began, first := time.Now(), true; ; first = false {
		t := a.nextTurn()
		switch err := a.kernel.StartPoll(a.device.Index, t.initiator, t.target); {
		case errors.Is(err, nfcnl.ErrBusy):
			// A link has just come up. Or an ATR_REQ without LLCP has left a target
			// refusing every command, but answering initiators; the next link cures it.
			event, waitErr := await(busyPeriod)
			if errors.Is(waitErr, errNoEvent) {
				a.report(link.Polling, err)
			}
			return event, waitErr
		case err != nil:
			return nfcnl.Event{}, deviceError{err}
		case first:
			a.report(link.Polling, nil)
		}
		event, err := await(t.length)
		if !errors.Is(err, errNoEvent) || time.Since(began) >= pollPeriod {
			return event, err
		}
		_ = a.kernel.StopPoll(a.device.Index) // If it has just succeeded, its event follows.
		if event, err := await(turnGap); !errors.Is(err, errNoEvent) {
			return event, err
		}
	}
}

// chooseTarget picks from what the poll found.
func (a *adapter) chooseTarget() (nfcnl.Target, error) {
	targets, err := a.kernel.Targets(a.device.Index)
	if err == nil && len(targets) == 0 { // This is how a driver reports a failure.
		err = errors.New("the driver gave up polling")
	}
	if err != nil {
		return nfcnl.Target{}, deviceError{err}
	}
	for _, t := range targets {
		if t.Protocols&nfcnl.ProtocolNFCDEP != 0 {
			return t, nil
		}
	}
	return nfcnl.Target{}, fmt.Errorf("%w: a tag or a phone is in the field; hold a device that runs nfcsecd there", errNotPeer)
}

// activate has the kernel start a link.
func (a *adapter) activate(ctx context.Context, events events, t nfcnl.Target) (nfcnl.Event, error) {
	if err := a.kernel.LinkUp(a.device.Index, t.Index); err != nil {
		return nfcnl.Event{}, deviceError{err}
	}
	limit := activateTimeout
	if a.simulated {
		limit = quickActivation
	}
	return events.await(ctx, limit, nfcnl.LinkUp)
}
