package secure

import "time"

const (
	// SilenceLimit is how long a peer that owes an answer may send nothing. At
	// 1 kB/s a live peer is still heard several times in that span.
	SilenceLimit = 4 * time.Second

	// ReplyHold is how long a side waits for its program to answer a request, if what it
	// sends next would pass the turn.
	ReplyHold = 20 * time.Millisecond
	// Otherwise, in lock step, a side with nothing to send keeps its turn for busyHold
	// if data is moving, and else for idleHold.
	busyHold = 2 * time.Millisecond
	idleHold = 50 * time.Millisecond

	// askDelay is how long an initiator waits before it asks again a target that had
	// nothing to send.
	askDelay = 10 * time.Millisecond
)

// turns decides when this side may seal an ENC. In lock step both directions may
// share one key stream, so two ENCs that crossed would reuse it. Only the side
// whose turn it is may seal, and sealing passes the turn.
//
//	      ┌─ confirmed, not in lock step ─▶ anyTime
//	      │
//	noSCH ┼─ confirmed as Sender ─────────▶ ourTurn ◀──┐
//	      │                                    │       │ opened an ENC, or with
//	      │                             sealed │       │ --plain got an empty frame
//	      │                                    ▼       │
//	      └─ confirmed as Recipient ──────▶ theirTurn ─┘
//
// The end of the SCH leads from every state to noSCH. The type does no I/O and
// reads no clock. The NFC-SEC entity also refuses to seal out of turn.
type turns struct {
	// asksTarget says that this side is the initiator of a link on which the target
	// can send only in answer to a frame.
	asksTarget bool

	// answersInitiator says that it is the target of such a link.
	answersInitiator bool

	plain bool // see Config.Plain

	state      turnState
	lastENC    time.Time // when the peer's last ENC arrived
	lastFrame  time.Time // when anything last arrived
	passAt     time.Time // in ourTurn, when to pass the turn with an empty ENC
	sealedData bool      // this side's last ENC was not empty
}

type turnState uint8

const (
	noSCH turnState = iota
	anyTime
	ourTurn
	theirTurn
)

// A queueState says how far the link has got with this side's PDUs.
type queueState uint8

const (
	queueBusy     queueState = iota // a PDU still waits for the link
	queueEmpty                      // the link has taken every PDU
	queueAnswered                   // and as many have arrived as it has taken
	queueOwing                      // and one more has arrived than it has taken
)

// An action is what turns asks its owner to do.
type action uint8

const (
	wait      action = iota
	offerSeal        // seal a packet, if there is one
	mustSeal         // seal a packet, even an empty one
	sendEmpty        // send an empty frame, so that the peer can send
	dropLink         // the peer has kept its turn for too long
)

// confirmed starts a new SCH.
func (t *turns) confirmed(now time.Time, lockStep, sender bool) {
	t.lastENC, t.passAt = now, now.Add(busyHold) // A request may be waiting for this SCH.
	switch {
	case !lockStep:
		t.state = anyTime
	case sender:
		t.state = ourTurn
	default:
		t.state = theirTurn
	}
}

// ended notes that there is no SCH any more.
func (t *turns) ended() { t.state = noSCH }

// received notes any frame from the peer.
func (t *turns) received(now time.Time) { t.lastFrame = now }

// opened notes an ENC that was authentic and new.
func (t *turns) opened(now time.Time, hasData bool) {
	t.lastENC, t.passAt = now, now.Add(idleHold)
	if t.sealedData || hasData {
		t.passAt = now.Add(busyHold)
	}
	if t.state == theirTurn {
		t.state = ourTurn
	}
}

// hold says for how long to keep the turn that has just come, in place of the usual time.
func (t *turns) hold(now time.Time, d time.Duration) { t.passAt = now.Add(d) }

// sealed notes an ENC from this side.
func (t *turns) sealed(hasData bool) {
	t.sealedData = hasData
	if t.state == ourTurn {
		t.state = theirTurn
	}
}

// emptyFrame notes a frame with no PDU, and reports whether it gave this side the
// turn. Empty frames can be forged, so only --plain takes one as permission to seal.
func (t *turns) emptyFrame(now time.Time, queue queueState) bool {
	// An empty frame that the peer sent before it had our last ENC is no answer to it.
	answersOurLast := t.asksTarget && queue == queueAnswered || t.answersInitiator && queue == queueOwing
	passed := t.plain && t.state == theirTurn && answersOurLast
	if passed {
		t.opened(now, false)
	}
	return passed
}

// next returns what to do now. Unless the deadline is zero, the answer changes at
// that time even if nothing else happens.
func (t *turns) next(now time.Time, queue queueState) (_ action, deadline time.Time) {
	switch {
	case t.state == noSCH || t.state == theirTurn:
		return t.awaitPeer(now, queue)
	case queue == queueBusy:
		return wait, time.Time{}
	case t.state == anyTime:
		return offerSeal, time.Time{}
	case now.Before(t.passAt):
		return offerSeal, t.passAt
	}
	return mustSeal, time.Time{}
}

// awaitPeer is next for the states in which this side may not seal. Only in these
// is an empty frame sent, so an ENC in its answer cannot cross one of ours.
func (t *turns) awaitPeer(now time.Time, queue queueState) (_ action, deadline time.Time) {
	if t.state == theirTurn && !t.plain {
		if deadline = t.lastENC.Add(SilenceLimit); !now.Before(deadline) {
			return dropLink, time.Time{}
		}
	}
	if t.answersInitiator && queue == queueOwing {
		return sendEmpty, deadline
	}
	if !t.asksTarget || queue != queueAnswered {
		return wait, deadline
	}
	if askAt := t.lastFrame.Add(askDelay); now.Before(askAt) {
		return wait, earliest(deadline, askAt)
	}
	return sendEmpty, deadline
}

// earliest returns the first of two deadlines, where zero means none.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
