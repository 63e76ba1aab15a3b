package secure

import "time"

// pollDelay is how long an initiator waits before it asks a target that had
// nothing to say.
const pollDelay = 10 * time.Millisecond

// quiet reports whether, on a link that takes turns, every PDU has had its answer.
func (c *carrier) quiet() bool { return c.link.Turns && c.link.Initiator && c.pipe.answered() }

// mustPoll is never true while this side may seal. So no ENC that answers a poll
// can cross one of ours.
func (c *carrier) mustPoll() bool { return c.quiet() && !c.entity.CanSend() }

func (c *carrier) poll(now time.Time) {
	if c.mustPoll() && !now.Before(c.answeredAt.Add(pollDelay)) {
		c.pipe.queue([]byte{})
	}
}

// passed handles a turn in which the peer sent no PDU. Only with a foreign peer
// does that give the right to seal, since anyone in range can forge it.
func (c *carrier) passed(now time.Time) {
	if c.Foreign && c.quiet() && !c.entity.CanSend() {
		c.entity.PeerPassed()
		c.holdTurn(now, false)
	}
}
