package session

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

var errHandshakeInterrupted = errors.New("a handshake was interrupted")

// An opening is a conn during its handshake:
//
//	Sender                                                      Recipient
//	                  ─────────────── ACT_REQ ───────────────▶
//	prepare           ◀────────────── ACT_RES ────────────────
//	propose
//	addEarlyRequest   ── VFY_REQ: a greeting, and a packet ──▶  prepare
//	                                                            recogniseKey, chooseSession, receivePacket
//	recogniseKey      ◀─ VFY_RES: a greeting, and a packet ───  addEarlyAnswer
//	chooseSession
//	receivePacket
//
// If a greeting does not fit, both sides prepare again, and send theirs in an ENC with no packet.
// If the two have no pair key in common and either wants one, pair_key.go goes on from here.
type opening struct {
	*conn
	refusal error // why the Recipient did not take the Sender's greeting
}

// Open returns what a handshake that has just begun needs of this layer.
func (m *Manager) Open() secure.Opening {
	c := &conn{manager: m, handshake: handshake(m.handshakes.Add(1)), began: time.Now()}
	c.pacer.sch = &c.sch
	return &opening{conn: c}
}

func (o *opening) Greet(sch secure.SCH) []byte {
	o.prepare(sch, math.MaxInt)
	if len(o.encodeGreeting()) > sch.MaxData {
		return nil
	}
	o.greetedEarly = true
	if sch.Sender {
		// The peer may begin this session and send in it, so it is offered at the next tap even if no answer comes.
		o.proposal = o.manager.propose(o.conn, o.newToken(greeting{}))
		o.addEarlyRequest()
		return o.encodeGreeting()
	}
	o.refusal = o.Receive(time.Now(), sch.Note)
	if o.refusal == nil {
		o.addEarlyAnswer()
	}
	return o.encodeGreeting()
}

// Start keeps the binding so far if the greetings were notes, since the whole one depends on them.
func (o *opening) Start(sch secure.SCH, greeted bool) (secure.Protocol, error) {
	o.heard = time.Now()
	o.greetedEarly = greeted
	if !greeted {
		o.dropProposal(ErrUnheard)
		if !sch.Sender && len(sch.Note) > 0 {
			o.manager.noteUnheard(sch.Name)
		}
		o.prepare(sch, sch.MaxData)
		o.unsent = o.encodeGreeting()
		return o.conn, nil
	}
	sch.Binding = o.sch.Binding
	o.sch = sch
	if sch.Sender {
		return o.conn, o.Receive(o.heard, sch.Note)
	}
	return o.conn, o.refusal
}

func (o *opening) Interrupted(answered secure.Name) {
	o.Close(errHandshakeInterrupted)
	if o.proposal != nil {
		o.proposal.suspend(0, errHandshakeInterrupted)
	}
	if answered != (secure.Name{}) && !o.greetedEarly {
		o.manager.noteUnheard(answered)
	}
}

// prepare makes a greeting that offers the sessions which the peer may have, as many as fit
// in room bytes. Only on the narrowest links, and only beside a summary, are those not all four.
func (c *conn) prepare(sch secure.SCH, room int) {
	c.sch = sch
	c.greeting = greeting{version: version, nonce: c.manager.markedNonce(random(nonceLen / 2)), summary: c.manager.observer.Summary(peerOf(sch).ID)}
	c.proposeKey()
	most := maxOffers
	if c.greeting.summary != nil {
		most = min(most, (room-len(c.encodeGreeting()))/offerLen)
	}
	c.manager.makeOffers(c, most)
	c.greeting.offers = encodeOffers(sch, c.offered())
	// A session that has had a pair key is never resumed without one.
	if slices.ContainsFunc(c.offered(), func(o candidate) bool { return o.key.needed() }) {
		c.greeting.wantsKey = true
	}
	if sch.PeerKey != nil {
		c.greeting.unheard = c.manager.latestUnheard((sch.MaxData - len(c.encodeGreeting()) - 3) / len(secure.Name{}))
	}
}

// encodeGreeting adds the pair key's name, which covers the packet.
func (c *conn) encodeGreeting() []byte {
	c.greeting.keyName = c.hybrid.Name(c.greeting.packet)
	b := c.greeting.encode(c.sch.Binding)
	if c.sch.Unsendable.Has(len(b)) { // A packet has been padded already.
		b = append(b, fieldEnd)
	}
	return b
}

func (c *conn) dropProposal(reason error) {
	if c.proposal != nil {
		c.proposal.end(reason)
		c.proposal = nil
	}
}

func (c *conn) receiveGreeting(now time.Time, b []byte) error {
	defer c.manager.withdrawOffers(c)
	defer c.dropProposal(errHandshakeInterrupted)
	theirs, err := parseGreeting(b, c.sch.Binding)
	if err != nil {
		return err
	}
	c.recogniseKey(theirs)
	hasRequest := !c.sch.Sender && len(theirs.packet) > 0
	canReplace := featuresOf(theirs.version).Replaces
	if hasRequest && canReplace {
		c.dropEmptySessions(theirs)
	}
	d := decide(c.sch, c.candidates, theirs)
	if hasRequest && d.verdict != beginNew {
		if !canReplace {
			return violation("it has sent a packet before its session was chosen")
		}
		c.passOver(theirs.packet)
		theirs.packet = nil
	}
	err = c.chooseSession(d, theirs)
	if err != nil {
		return err
	}
	// A Sender's packet is always sealed. If the key is not this side's, it is sent again.
	if len(theirs.packet) == 0 || !c.sch.Sender && !c.hybrid.Ready() {
		return nil
	}
	return c.receivePacket(now, theirs.packet)
}

// chooseSession gives c the session that the two greetings decide on.
func (c *conn) chooseSession(d decision, theirs greeting) error {
	for _, u := range d.unheard {
		u.session.end(ErrUnheard)
	}
	for _, f := range d.forgotten {
		if f.empty && len(c.greeting.packet) > 0 { // This side has asked to replace it.
			f.session.dropIfIdle(f.epoch)
		}
		f.session.expire(f.epoch, errForgotten)
	}
	for _, spare := range d.spare {
		spare.session.dropIfIdle(spare.epoch)
	}
	for _, shared := range d.shared {
		shared.session.noteOffered(c.handshake)
	}
	if d.verdict != beginNew {
		c.dropProposal(errPassedOver)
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
	c.proposal = nil
	if s == nil {
		s = c.manager.propose(c, c.newToken(theirs))
	}
	return s.link(c, answer, 0, bit(len(c.greeting.packet) > 0 && c.hybrid.Ready()), theirs)
}
