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

// poll waits until a target is found, or an initiator has brought a link up.
func (a *adapter) poll(ctx context.Context, events events) (nfcnl.Event, error) {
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
		return nfcnl.Event{}, deviceError{err}
	default:
		a.report(link.Polling, nil)
	}
	return events.await(ctx, period, nfcnl.TargetsFound, nfcnl.LinkUp)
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
	return events.await(ctx, activateTimeout, nfcnl.LinkUp)
}
