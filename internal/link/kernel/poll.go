package kernel

import (
	"context"
	"errors"
	"fmt"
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
)

var errRefused = errors.New("the adapter refuses to poll; stop any other program that uses it, or else reload its driver or plug it in again")

// poll waits until a target is found or a link has come up. It fails with
// errNoEvent when the poll is due to be started afresh.
func (a *adapter) poll(ctx context.Context, events events) (nfcnl.Event, error) {
	p := a.poller.plan()
	err := a.poller.start(p, false)
	if err == nil && !a.poller.jammed() {
		a.report(link.Polling, nil)
	}
	for err == nil {
		if event, err := a.poller.await(ctx, events, p); !errors.Is(err, errNoEvent) || !p.short {
			return event, err
		}
		// A link that comes up between two polls can crash the kernel, so leave no gap.
		replace := a.controller.RaisesLink && p.initiator != 0
		if p = a.poller.plan(); !replace {
			_ = a.kernel.StopPoll(a.device.Index) // If it has just succeeded, its event follows.
			if event, err := events.awaitContact(ctx, p.windUp); !errors.Is(err, errNoEvent) {
				return event, err
			}
		}
		err = a.poller.start(p, replace)
	}
	if errors.Is(err, nfcnl.ErrBusy) {
		return a.awaitWhileBusy(ctx, events)
	}
	return nfcnl.Event{}, deviceError{err}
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
