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

	// A target gives up a link on which no SCH is confirmed for this long.
	idleTimeout = 30 * time.Second
)

// setUpSCH invokes an SCH when one is due, and fails if the peer takes too long.
// It returns its next deadline.
func (e *endpoint) setUpSCH(now time.Time) (time.Time, error) {
	switch {
	case e.protocol != nil:
		return time.Time{}, nil
	case now.Before(e.deadline):
		return e.deadline, nil
	case !e.link.Initiator || e.entity.State(nfcsec.SCH) != nfcsec.Idle:
		return time.Time{}, fmt.Errorf("%w before a secure channel was set up", ErrSilent)
	}
	e.deadline = now.Add(handshakeTimeout)
	out := e.entity.Invoke(nfcsec.SCH, e.Suites[0].PID())
	e.pipe.queue(out.PDU)
	return e.deadline, out.Err
}

// confirmed starts the protocol in an SCH whose handshake has just finished.
func (e *endpoint) confirmed(now time.Time, sender bool) {
	info, maxData := e.entity.Info(nfcsec.SCH), e.entity.MaxData()
	overhead := e.link.MaxPDU - maxData
	e.confirmedAt, e.secrets = now, newSecrets()
	e.turns.confirmed(now, info.LockStep, sender)
	e.protocol = e.Start(SCH{
		Info: info, Adapter: e.link.Adapter, Sender: sender, Secrets: e.secrets,
		FrameData: e.link.FramePDU - overhead, MaxData: maxData, Unsendable: e.link.Unsendable.Less(overhead),
	})
}

// terminate ends the SCH from this side.
func (e *endpoint) terminate(now time.Time, reason error) {
	e.pipe.queue(e.entity.Terminate(nfcsec.SCH).PDU)
	e.ended(now, reason)
}

// ended handles an SCH or a handshake that has fallen to Idle, and plans the next.
func (e *endpoint) ended(now time.Time, reason error) {
	e.turns.ended()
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
	e.deadline = now.Add(idleTimeout)
	if e.link.Initiator {
		e.deadline = now.Add(e.retry.Next())
	}
}
