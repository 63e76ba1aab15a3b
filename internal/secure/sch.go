package secure

import (
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const (
	handshakeTimeout = 4 * time.Second

	// After an SCH has ended, the initiator waits from minRetry to maxRetry before
	// it invokes the next. An SCH that lasted for steadyAfter resets that wait.
	minRetry    = 50 * time.Millisecond
	maxRetry    = 8 * time.Second
	steadyAfter = 2 * time.Second

	// A target that may invoke an SCH first waits this long for the initiator to.
	initiatorsHeadStart = 300 * time.Millisecond

	// A target gives up a link on which no SCH is confirmed for this long.
	idleTimeout = 30 * time.Second

	// minFrameData is the shortest packet that is worth its overhead.
	minFrameData = 32
)

// mayInvoke reports whether this side starts an SCH. An initiator always does. Under
// Annex B another vendor's initiator may leave that to the target.
func (e *endpoint) mayInvoke() bool { return e.link.Initiator || e.Plain && e.link.Polled }

// planSCH sets the deadline for an SCH that is due after the given delay.
func (e *endpoint) planSCH(now time.Time, delay time.Duration) {
	switch {
	case e.link.Initiator:
		e.deadline = now.Add(delay)
	case e.mayInvoke():
		e.deadline = now.Add(delay + initiatorsHeadStart)
	default:
		e.deadline = now.Add(idleTimeout)
	}
}

// setUpSCH invokes an SCH when one is due, and fails if the peer takes too long.
func (e *endpoint) setUpSCH(now time.Time) error {
	switch {
	case e.protocol != nil || now.Before(e.deadline):
		return nil
	case !e.mayInvoke() || e.entity.State(nfcsec.SCH) != nfcsec.Idle:
		return fmt.Errorf("%w before a secure channel was set up", ErrSilent)
	}
	e.deadline = now.Add(handshakeTimeout)
	e.beginHandshake(true)
	out := e.entity.Invoke(nfcsec.SCH, e.Suites[0].PID())
	e.pipe.queue(out.PDU)
	return out.Err
}

// confirmed starts the protocol in an SCH whose handshake has just finished.
func (e *endpoint) confirmed() {
	h, sch := e.opening, e.describe(e.entity.Info(nfcsec.SCH), e.link.MaxPDU-e.entity.MaxData())
	protocol, err := h.Start(sch, h.sentNote && len(sch.Note) > 0)
	now := time.Now() // The greeting may have waited for a program.
	e.protocol, e.opening, e.confirmedAt, e.secrets = protocol, nil, now, h.secrets
	switch e.turns.confirmed(now, sch.LockStep, h.sender); {
	case err != nil:
		e.terminate(now, err)
	case protocol.ExpectsReply():
		e.turns.hold(now, ReplyHold)
	}
}

// terminate ends the SCH from this side.
func (e *endpoint) terminate(now time.Time, reason error) {
	e.pipe.queue(e.entity.Terminate(nfcsec.SCH).PDU)
	e.ended(now, reason)
}

// ended handles an SCH or a handshake that has fallen to Idle, and plans the next.
func (e *endpoint) ended(now time.Time, reason error) {
	e.turns.ended()
	e.interruptHandshake()
	onPurpose := errors.Is(reason, ErrDone) || errors.Is(reason, nfcsec.ErrTerminated)
	if e.protocol != nil {
		e.protocol.Close(reason)
		e.protocol = nil
		e.closeSecrets()
		if now.Sub(e.confirmedAt) >= steadyAfter || onPurpose && e.Plain {
			e.retry.Reset()
		}
	}
	if !onPurpose {
		e.Failed(reason)
	}
	e.planSCH(now, e.retry.Next())
}
