package kernel

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// busyPeriod is how long to listen on an adapter that refuses to poll.
	busyPeriod = 5 * time.Second

	// eventDelay is how long an event that is already under way may take.
	eventDelay = 200 * time.Millisecond

	// pollGap lets the kernel wind up one poll before the next starts.
	pollGap = 5 * time.Millisecond
)

var errRefused = errors.New("the adapter refuses to poll; stop any other program that uses it, or else reload its driver or plug it in again")

// poll waits until a target is found or a link has come up. It fails with
// errNoEvent when the poll is due to be started afresh.
func (a *adapter) poll(ctx context.Context, events events) (nfcnl.Event, error) {
	t := a.planPoll()
	err := a.startPoll(t)
	if err == nil && !a.jam.jammed() {
		a.report(link.Polling, nil)
	}
	for err == nil {
		event, waitErr := a.awaitEndOfPoll(ctx, events, t)
		if !errors.Is(waitErr, errNoEvent) {
			return event, waitErr
		}
		a.checkForJam()
		if !t.short {
			return event, errNoEvent
		}
		t = a.planPoll()
		if a.controller.RaisesLink && a.lastPoll.asInitiator { // See endPoll for why there must be no gap.
			err = a.replacePoll(t)
			continue
		}
		_ = a.kernel.StopPoll(a.device.Index) // If it has just succeeded, its event follows.
		if event, err := events.awaitContact(ctx, max(pollGap, a.controller.AfterStop)); !errors.Is(err, errNoEvent) {
			return event, err
		}
		err = a.startPoll(t)
	}
	if errors.Is(err, nfcnl.ErrBusy) {
		return a.awaitWhileBusy(ctx, events)
	}
	return nfcnl.Event{}, deviceError{err}
}

func (a *adapter) startPoll(t pollPlan) error {
	a.recordPoll(t, transfersPerCommand)
	return a.kernel.StartPoll(a.device.Index, t.initiator, t.target)
}

func (a *adapter) replacePoll(t pollPlan) error {
	a.recordPoll(t, transfersPerAbort+transfersPerCommand)
	return a.kernel.ReplacePoll(a.device.Index, t.initiator, t.target)
}

func (a *adapter) recordPoll(t pollPlan, transfers uint64) {
	count, _ := a.jam.transfers.read()
	a.lastPoll = pollRecord{asInitiator: t.initiator != 0, afterOneCommand: count + transfers}
}

// awaitEndOfPoll waits for the poll that has just started to succeed. It fails with
// errNoEvent once the poll has lasted long enough and can safely be stopped.
func (a *adapter) awaitEndOfPoll(ctx context.Context, events events, t pollPlan) (nfcnl.Event, error) {
	a.initiatingSince = time.Time{}
	if t.initiator != 0 {
		a.initiatingSince = time.Now()
	}
	a.host.Alive(a.device.Name, t.length+stuckAfter)
	event, err := events.awaitContact(ctx, t.length)
	if errors.Is(err, errNoEvent) && t.initiator != 0 && a.controller.InitiatorPoll > 0 {
		ctx, safe := context.WithCancelCause(ctx)
		var timing sync.WaitGroup
		timing.Go(func() { awaitSafeStop(ctx, a.jam.transfers); safe(errNoEvent) })
		event, err = events.awaitContact(ctx, stuckAfter)
		safe(nil)
		timing.Wait()
	}
	return event, err
}

// awaitWhileBusy follows a refusal to poll. Most often a link has just come up.
// Otherwise a peer without LLCP has left the driver stuck: the digital stack then
// still answers initiators and is cured by the next link, and the others get a
// power cycle.
func (a *adapter) awaitWhileBusy(ctx context.Context, events events) (nfcnl.Event, error) {
	event, err := events.awaitContact(ctx, eventDelay)
	if !errors.Is(err, errNoEvent) {
		return event, err
	}
	refused := fmt.Errorf("%w (%w)", errRefused, syscall.EBUSY)
	if !a.controller.ListensWhenBusy {
		return event, deviceError{refused}
	}
	a.report(link.Down, refused)
	return events.awaitContact(ctx, busyPeriod)
}

// chooseTarget picks from what the poll found.
func (a *adapter) chooseTarget() (nfcnl.Target, error) {
	targets, err := a.kernel.Targets(a.device.Index)
	// An empty list is how a driver reports a failure. But the NCI core also gives
	// one for several cards whose protocols it does not know.
	if err == nil && len(targets) == 0 && !a.controller.PollsForTags {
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
	return nfcnl.Target{}, link.ErrTag
}

// activate has the kernel start a link, unless the driver has done so by itself.
func (a *adapter) activate(ctx context.Context, events events, t nfcnl.Target) (nfcnl.Event, error) {
	limit := a.controller.Activation
	switch err := a.kernel.LinkUp(a.device.Index, t.Index); {
	case err == nil:
	case a.controller.RaisesLink && (errors.Is(err, nfcnl.ErrAlready) || errors.Is(err, nfcnl.ErrBusy)):
		limit = eventDelay
	case errors.Is(err, syscall.EINVAL):
		return nfcnl.Event{}, link.ErrNoLLCP
	case errors.Is(err, syscall.ECONNREFUSED): // The target left before it was selected.
		return nfcnl.Event{}, link.ErrLost
	default:
		return nfcnl.Event{}, deviceError{err}
	}
	return events.await(ctx, limit, nfcnl.LinkUp)
}
