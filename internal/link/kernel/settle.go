package kernel

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// A pn533's command takes three USB transfers, and an abort takes one.
	transfersPerCommand, transfersPerAbort = 3, 1

	// pollPause is longer than the driver waits between two commands of a poll.
	pollPause = 30 * time.Millisecond

	// longestCommand is longer than the three tries of the command for active mode.
	longestCommand = 400 * time.Millisecond
)

var errStillSending = fmt.Errorf("%w: the driver kept on polling after it had found a target", link.ErrLost)

// A pollRecord describes the poll that was started last.
type pollRecord struct {
	asInitiator bool

	// afterOneCommand is what the count of transfers will be once the driver has sent
	// one command for this poll, and nothing else.
	afterOneCommand uint64
}

// settle waits until a pn533 that has found a target has no command left. Its driver
// starts a link with the device's lock held, and waits behind any earlier command. If
// that one finds the target too, it needs the lock, and the kernel's netlink is blocked
// until the machine is restarted.
//
// Most often the poll's first command has found the target, and the count of transfers
// shows that no other has followed. Otherwise only a long silence shows it.
func (t *tap) settle(ctx context.Context) (tapState, error) {
	if !t.lastPoll.asInitiator {
		// The poll before found the target, and this one's command waits without a limit.
		return t.awaitRaisedLink(ctx, eventDelay)
	}
	silence := watchSilence(t.jam.transfers)
	for range maxSilenceChecks {
		if next, err := t.awaitRaisedLink(ctx, silenceCheckPeriod); !errors.Is(err, errNoEvent) {
			return next, err
		}
		length := silence.length()
		if length >= longestCommand || length >= pollPause && silence.count == t.lastPoll.afterOneCommand {
			return activating, nil
		}
	}
	return over, errStillSending
}

// awaitRaisedLink waits for a link that the driver brings up by itself.
func (t *tap) awaitRaisedLink(ctx context.Context, limit time.Duration) (tapState, error) {
	event, err := t.events.await(ctx, limit, nfcnl.LinkUp)
	t.mode = event.Mode
	return servingLLCP, err
}
