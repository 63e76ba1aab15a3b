package kernel

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

var errWrongRole = fmt.Errorf("%w: the device in the field is a target, like this one; give one of them another role", link.ErrNotPeer)

// tap waits for one peer and serves it, or fails with errNoEvent if none came. The socket
// and the events belong to the tap, so nothing is left over for the next one.
func (a *adapter) tap(ctx context.Context) error {
	conn, err := a.prepare()
	if err != nil {
		return err
	}
	// The service stays bound until the adapter is released, so that a peer that links
	// at the last moment does not conclude that this device lacks the service.
	defer conn.Close()
	defer a.poller.release()
	sub, err := a.kernel.subscribe()
	if err != nil {
		return deviceError{err}
	}
	defer sub.Close()
	events := events{a.device.Index, sub}

	pollStart := time.Now()
	event, err := a.poll(ctx, events)
	if time.Since(pollStart) > emptyPoll {
		a.cards.Present()
	}
	if err != nil {
		return err
	}
	a.poller.succeeded()
	if event.Kind != nfcnl.TargetsFound {
		return a.serveLinks(ctx, events, conn, event.Mode)
	}
	return a.serveTargets(ctx, events, conn)
}

// serveTargets picks from what the poll found. A target that speaks NFC-DEP comes first.
func (a *adapter) serveTargets(ctx context.Context, events events, conn packetConn) error {
	targets, err := a.kernel.Targets(a.device.Index)
	// An empty list is how a driver reports a failure. But the NCI core also gives
	// one for several cards whose protocols it does not know.
	if err == nil && len(targets) == 0 && !a.controller.PollsForTags {
		err = errors.New("the driver gave up polling")
	}
	if err != nil {
		return deviceError{err}
	}
	peer := slices.IndexFunc(targets, func(t nfcnl.Target) bool { return t.Protocols&nfcnl.ProtocolNFCDEP != 0 })
	switch {
	case peer < 0 && a.controller.ReadsCards:
		return a.serveCards(ctx, targets)
	case peer < 0:
		return link.ErrTag
	case a.role == link.Target: // pn544 looks for targets whatever it is asked.
		return errWrongRole
	case a.native:
		return a.serveNative(ctx, targets[peer])
	}
	event, err := a.poller.activate(ctx, events, targets[peer])
	if err != nil {
		return err
	}
	return a.serveLinks(ctx, events, conn, event.Mode)
}
