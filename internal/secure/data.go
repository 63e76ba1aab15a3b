package secure

import (
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// Silence is how long a peer that owes an answer may say nothing. At 1 kB/s a
// live one is still heard several times in that span.
const Silence = 4 * time.Second

func (c *carrier) lockStep() bool { return c.entity.Info(nfcsec.SCH).LockStep }

func (c *carrier) holdTurn(now time.Time, gotData bool) {
	c.heard, c.passAt = now, now.Add(idleHold)
	if c.busy || gotData {
		c.passAt = now.Add(busyHold)
	}
}

func (c *carrier) deliver(now time.Time, packet []byte) {
	c.holdTurn(now, len(packet) > 0)
	if err := c.protocol.Receive(now, packet); err != nil {
		c.terminate(now, err)
	}
}

// send seals the protocol's next packet, if the link and the turn allow one.
func (c *carrier) send(now time.Time) error {
	if !c.entity.CanSend() && !c.Foreign && now.Sub(c.heard) >= Silence {
		return ErrSilent
	}
	if !c.entity.CanSend() || !c.pipe.idle() {
		return nil
	}
	pass := c.lockStep() && !now.Before(c.passAt)
	packet, err := c.protocol.Next(now, pass)
	switch {
	case errors.Is(err, ErrSilent):
		return err
	case err != nil:
		c.terminate(now, err)
	case packet != nil || pass:
		c.busy = len(packet) > 0
		c.seal(now, packet)
	}
	return nil
}

func (c *carrier) seal(now time.Time, packet []byte) {
	out := c.entity.SendData(packet)
	c.pipe.queue(out.PDU)
	if out.Err != nil {
		c.terminate(now, out.Err)
	}
}

// nextDeadline says when advance has something to do without any other event.
func (c *carrier) nextDeadline() time.Time {
	deadline := time.Now().Add(maxWait)
	atMost := func(t time.Time) {
		if !t.IsZero() && t.Before(deadline) {
			deadline = t
		}
	}
	if c.mustPoll() {
		atMost(c.answeredAt.Add(pollDelay))
	}
	if c.invocation != nil {
		atMost(c.invocation.deadline)
	}
	switch {
	case c.protocol == nil:
		atMost(c.deadline)
	case !c.entity.CanSend():
		if !c.Foreign {
			atMost(c.heard.Add(Silence))
		}
	case c.pipe.idle():
		atMost(c.protocol.Deadline())
		if c.lockStep() {
			atMost(c.passAt)
		}
	}
	return deadline
}
