package session

import (
	"errors"
	"math"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

var errHandshakeInterrupted = errors.New("a handshake was interrupted")

// An opening is a conn during its handshake. secure.Opening has the diagram.
type opening struct{ *conn }

// Open returns what a handshake that has just begun needs of this layer.
func (m *Manager) Open() secure.Opening {
	return opening{&conn{manager: m, handshake: handshake(m.handshakes.Add(1))}}
}

// Greet makes the Sender's session at once. The peer may begin it and send in it, so it is
// offered at the next tap, on any link, even if no answer comes.
func (o opening) Greet(sch secure.SCH) []byte {
	packet := o.greet(sch, math.MaxInt)
	if len(packet) > sch.MaxData {
		return nil
	}
	o.greetedEarly = true
	if sch.Sender {
		o.proposal = o.manager.propose(o.conn, o.newToken(greeting{}))
	}
	return packet
}

// Start keeps the binding so far if the greetings were notes, since the whole one depends on them.
func (o opening) Start(sch secure.SCH, greeted bool) secure.Protocol {
	if o.greetedEarly = greeted; greeted {
		sch.Binding = o.sch.Binding
		o.sch = sch
	} else {
		o.dropProposal()
		o.unsent = o.greet(sch, sch.MaxData)
	}
	o.heard, o.pacer.sch = time.Now(), &o.sch
	return o.conn
}

func (o opening) Interrupted() {
	o.manager.withdrawOffers(o.conn)
	if o.proposal != nil {
		o.proposal.suspend(0, errHandshakeInterrupted)
	}
}

// greet returns a greeting that offers the sessions which the peer may have, as many as fit
// in room bytes. Only on the narrowest links, and only beside a summary, are those not all four.
func (c *conn) greet(sch secure.SCH, room int) []byte {
	c.sch = sch
	summary := c.manager.observer.Summary(peerOf(sch).ID)
	bare := greeting{nonce: make([]byte, nonceLen), summary: summary}.encode(sch.Binding)
	most := maxOffers
	if summary != nil {
		most = min(most, (room-len(bare))/offerLen)
	}
	c.manager.makeOffers(c, most)
	c.greeting = newGreeting(sch, c.manager.markedNonce(random(nonceLen/2)), c.candidates)
	c.greeting.summary = summary
	packet := c.greeting.encode(sch.Binding)
	if sch.Unsendable.Has(len(packet)) {
		packet = append(packet, fieldEnd)
	}
	return packet
}

func (c *conn) dropProposal() {
	if c.proposal != nil {
		c.proposal.end(errHandshakeInterrupted)
		c.proposal = nil
	}
}

// receiveGreeting gives c the session that the two greetings decide on.
func (c *conn) receiveGreeting(packet []byte) error {
	defer c.manager.withdrawOffers(c)
	defer c.dropProposal()
	theirs, err := parseGreeting(packet, c.sch.Binding)
	if err != nil {
		return err
	}
	d := decide(c.sch, c.candidates, theirs)
	for _, f := range d.forgotten {
		f.session.finish(expire, f.epoch, errForgotten)
	}
	for _, shared := range d.shared {
		shared.session.noteOffered(c.handshake)
	}
	switch d.verdict {
	case resumeChosen:
		return d.chosen.session.link(c, resume, d.chosen.epoch, d.peerReceived, theirs)
	case releaseChosen:
		d.chosen.session.suspend(d.chosen.epoch, errRestartHandshake)
		return errRestartHandshake
	case awaitRelease:
		return errRestartHandshake
	}
	s := c.proposal
	if c.proposal = nil; s == nil {
		s = c.manager.propose(c, c.newToken(theirs))
	}
	return s.link(c, answer, 0, 0, theirs)
}
