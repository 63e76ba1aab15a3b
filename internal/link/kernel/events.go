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

// events is what happens to one adapter during one tap.
type events struct {
	device uint32
	sub    subscription
}

var (
	errNoEvent = errors.New("the kernel did not report in time")

	// An NCI target is not told of a lost field, and so can be activated again with
	// no link-down between.
	errRelinked = fmt.Errorf("%w, and a new one came up", link.ErrLost)
)

// await returns the next event of one of the given kinds. It fails with
// errNoEvent after limit, unless that is zero, with link.ErrLost when the link
// goes down, and with errRelinked when another link takes its place.
func (e events) await(ctx context.Context, limit time.Duration, kinds ...nfcnl.EventKind) (nfcnl.Event, error) {
	if limit > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, limit, errNoEvent)
		defer cancel()
	}
	for {
		event, err := e.sub.Next(ctx)
		switch {
		case ctx.Err() != nil && err != nil:
			return event, context.Cause(ctx)
		case err != nil:
			return event, err
		case event.Device != e.device:
		case slices.Contains(kinds, event.Kind):
			return event, nil
		case event.Kind == nfcnl.LinkDown, event.Kind == nfcnl.TargetModeDeactivated:
			return event, link.ErrLost
		case event.Kind == nfcnl.LinkUp:
			return event, errRelinked
		}
	}
}

// awaitContact waits for a poll to succeed. It passes over late reports of the
// end of an earlier link.
func (e events) awaitContact(ctx context.Context, limit time.Duration) (nfcnl.Event, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, errNoEvent)
	defer cancel()
	for {
		if event, err := e.await(ctx, 0, nfcnl.TargetsFound, nfcnl.LinkUp); !errors.Is(err, link.ErrLost) {
			return event, err
		}
	}
}
