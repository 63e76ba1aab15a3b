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

	// A failed activation says nothing either. The kernel gives up at 1.34 s.
	activateTimeout = 1500 * time.Millisecond
)

var errNotPeer = errors.New("not an NFC-SEC peer")

// poll waits for a link and returns our role in it, or ModeNone.
func (a *adapter) poll(ctx context.Context, events events) (nfcnl.Mode, error) {
	initiator, target := nfcnl.ProtocolNFCDEP, nfcnl.ProtocolNFCDEP
	switch a.role {
	case link.Initiator:
		target = 0
	case link.Target:
		initiator = 0
	}
	period := pollPeriod
	switch err := a.kernel.StartPoll(a.device.Index, initiator, target); {
	case errors.Is(err, nfcnl.ErrBusy):
		// An ATR_REQ without LLCP leaves a target refusing every command, but
		// still answering initiators. The next link cures it.
		a.report(link.Polling, err)
		period = busyPeriod
	case err != nil:
		return nfcnl.ModeNone, deviceError{err}
	default:
		a.report(link.Polling, nil)
	}
	event, err := events.await(ctx, period, nfcnl.TargetsFound, nfcnl.LinkUp)
	if event.Kind == nfcnl.TargetsFound {
		event, err = a.activate(ctx, events)
	}
	if errors.Is(err, errNoEvent) {
		err = nil
	}
	return event.Mode, err
}

// activate starts a link to what the poll found.
func (a *adapter) activate(ctx context.Context, events events) (nfcnl.Event, error) {
	targets, err := a.kernel.Targets(a.device.Index)
	if err == nil && len(targets) == 0 { // This is how a driver reports a failure.
		err = errors.New("the driver gave up polling")
	}
	if err != nil {
		return nfcnl.Event{}, deviceError{err}
	}
	for _, t := range targets {
		if t.Protocols&nfcnl.ProtocolNFCDEP == 0 {
			continue
		}
		if err := a.kernel.LinkUp(a.device.Index, t.Index); err != nil {
			return nfcnl.Event{}, deviceError{err}
		}
		return events.await(ctx, activateTimeout, nfcnl.LinkUp)
	}
	return nfcnl.Event{}, fmt.Errorf("%w: a tag or a phone is in the field; hold a device that runs nfcsecd there", errNotPeer)
}
