package session

import (
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
)

const (
	// A receiver acknowledges after ackEvery link frames. With fewer it waits for
	// ackDelay, so that its program's answer can carry the acknowledgement.
	ackEvery = 2
	ackDelay = 100 * time.Millisecond

	// A frame that nobody is waiting for is held this long, so that it can share a packet
	// with what a program is about to write. Each packet costs a trip on the radio.
	holdTime = 20 * time.Millisecond
	// endHold is how long a short reply waits for its stream's end, which a program usually writes next.
	endHold = 2 * time.Millisecond

	// A link stays up after the peer's daemon is killed, so a peer that has sent
	// nothing for pingAfter is sent a PING.
	pingAfter = time.Second
)

// A conn is a session's use of one SCH. It is a secure.Protocol.
type conn struct {
	manager   *Manager
	handshake handshake
	began     time.Time
	sch       secure.SCH
	hybrid    hybrid.Channel // once there is a session, its lock guards this

	// These apply until the peer's greeting has come.
	greeting     greeting
	unsent       []byte      // the greeting, if it is still to be sent in an ENC
	greetedEarly bool        // in the handshake
	candidates   []candidate // in the order in which the greeting offers them
	proposal     *Session    // see opening.Greet

	session  *Session // nil until then
	epoch    epoch    // the session's epoch when it came to this conn
	wake     <-chan struct{}
	linkedAt time.Time

	heard   time.Time
	pacer   pacer
	unacked int       // link frames received and not acknowledged
	ackAt   time.Time // when to acknowledge them

	gotRequest bool      // the last packet opened a stream or finished one
	heldUntil  time.Time // when to send frames that wait for company; zero if none do
}

func (c *conn) Wake() <-chan struct{} { return c.wake }
func (c *conn) Full() bool            { return false }
func (c *conn) ExpectsReply() bool    { return c.gotRequest }

func (c *conn) Close(reason error) {
	defer c.wipe()
	switch {
	case c.session == nil:
		c.manager.withdrawOffers(c)
	case errors.Is(reason, errPeerLeft):
		c.session.end(errPeerLeft)
	default:
		c.session.suspend(c.epoch, reason)
	}
}

func (c *conn) wipe() {
	if c.session != nil {
		defer c.session.lock()()
	}
	c.hybrid.Wipe()
}

// checkAttached fails once the session has ended or left c. The session's lock
// must be held.
func (c *conn) checkAttached() error {
	if c.session.life.epoch != c.epoch {
		return errRestartHandshake
	}
	return nil
}

func (c *conn) Deadline() time.Time {
	switch {
	case !c.heldUntil.IsZero() && (c.unacked == 0 || c.heldUntil.Before(c.ackAt)):
		return c.heldUntil
	case c.unacked > 0:
		return c.ackAt
	case c.session != nil && c.pacer.inFlight() == 0 && !c.hybrid.Mute():
		return c.heard.Add(pingAfter)
	}
	return c.heard.Add(secure.SilenceLimit)
}

func (c *conn) Receive(now time.Time, packet []byte) error {
	c.heard, c.gotRequest = now, false
	switch {
	case len(packet) == 0:
		return nil
	case c.session == nil:
		return c.receiveGreeting(now, packet)
	}
	return c.receivePacket(now, packet)
}

func (c *conn) receivePacket(now time.Time, packet []byte) error {
	// A Sender is ready only once its last KEY has left, and until then its peer sends no frames.
	sealed := c.hybrid.Ready()
	if sealed && len(packet) > 1 {
		c.hybrid.Open(packet[1:])
	}
	frames, err := parseFrames(packet[1:])
	if err != nil {
		return err
	}
	c.gotRequest = slices.ContainsFunc(frames, func(f frame) bool { return f.typ == frameOpen || f.typ == frameFin })
	happened, err := c.apply(now, packet[0], frames, sealed)
	happened.tell(c.manager.observer, c.session)
	if len(frames) > 0 {
		c.planAck(now, len(packet), frames)
	}
	if err == nil && len(happened.yield) == offerLen && c.yieldsTo(now, offer(happened.yield)) {
		return errRestartHandshake
	}
	return err
}

func (c *conn) apply(now time.Time, ack uint8, frames []frame, sealed bool) (e events, err error) {
	s := c.session
	defer s.lock()()
	if err := c.checkAttached(); err != nil {
		return e, err
	}
	s.knownToPeer = true
	if len(frames) > 0 {
		s.streams.received++
	}
	// Frames come first: with version 1, the ack of a FIN means success, which a
	// RESET in the same packet must prevent.
	for _, f := range frames {
		err = s.handle(f, sealed, &e)
		if err != nil {
			_ = s.streams.acknowledge(ack) // Even with BYE, the ack may finish a stream.
			return e, err
		}
	}
	err = s.streams.acknowledge(ack)
	c.pacer.acked(now, s.streams.outbox.packetsInFlight())
	return e, err
}

func (c *conn) planAck(now time.Time, size int, frames []frame) {
	if c.unacked == 0 {
		c.ackAt = now.Add(ackDelay)
	}
	c.unacked += c.pacer.linkFrames(size)
	if c.unacked >= ackEvery {
		c.ackAt = now
	}
	for _, f := range frames {
		switch f.typ {
		case frameData:
			c.pacer.gotData()
		case frameFin:
			if !c.session.Peer().Can.Delivery { // The peer's program is waiting for this acknowledgement.
				c.ackAt = now
			}
		}
	}
}

func (c *conn) Next(now time.Time, flush bool) ([]byte, error) {
	switch {
	case c.unsent != nil:
		packet := c.unsent
		c.unsent = nil
		return packet, nil
	case now.Sub(c.heard) >= secure.SilenceLimit:
		return nil, secure.ErrSilent
	case c.session == nil:
		return nil, nil
	}
	s := c.session
	defer s.lock()()
	if err := c.checkAttached(); err != nil {
		return nil, err
	}
	err := s.key.advance(now)
	if err != nil {
		return nil, err
	}
	if s.leaving && (!s.streams.outbox.hasControl() || s.key.awaited()) {
		return nil, errLeaving
	}
	acknowledging := c.unacked > 0 && (flush || !now.Before(c.ackAt))
	if c.holds(now, flush || acknowledging) {
		return nil, nil
	}
	linkFrames := c.pacer.linkFramesPerPacket()
	if s.key.awaited() && c.sch.LockStep { // The link's speed is not known yet, and each packet costs two trips.
		linkFrames = usualLinkFrames
	}
	return c.nextPacket(now, c.sch.Capacity(linkFrames), c.sch.Unsendable, acknowledging), nil
}

// nextPacket returns one of up to size bytes, or nil. The session's lock must be held.
func (c *conn) nextPacket(now time.Time, size int, unsendable link.Lengths, acknowledging bool) []byte {
	s, sealed := c.session, c.hybrid.Ready()
	s.streams.outbox.releaseCredit(acknowledging)
	frames := c.pack(now, size-1, acknowledging)
	if len(frames) == 0 && !acknowledging {
		return nil
	}
	c.unacked = 0
	packet := encodePacket(s.streams.received, frames, unsendable)
	if len(frames) == 0 {
		return packet
	}
	s.streams.outbox.sent(frames)
	c.pacer.sent(now, len(packet))
	if sealed {
		c.hybrid.Seal(packet[1:])
	}
	return packet
}

// encodePacket pads with a PING. A packet without frames is shorter than any unsendable length.
func encodePacket(ack uint8, frames []frame, unsendable link.Lengths) []byte {
	packet := appendFrames([]byte{ack}, frames)
	if unsendable.Has(len(packet)) {
		packet = appendFrames([]byte{ack}, append([]frame{{typ: framePing}}, frames...))
	}
	return packet
}

// holds reports whether all that there is to send can wait for company. The session's
// lock must be held.
func (c *conn) holds(now time.Time, mustSend bool) bool {
	if c.session.key.awaited() {
		c.heldUntil = time.Time{}
		return false
	}
	until := now
	switch {
	case mustSend:
	case c.session.streams.outbox.canWait():
		until = now.Add(holdTime)
	case c.session.streams.outbox.awaitsEnd(c.sch.FrameData):
		until = now.Add(endHold)
	}
	if c.heldUntil.IsZero() || until.Before(c.heldUntil) {
		c.heldUntil = until
	}
	if now.Before(c.heldUntil) {
		return true
	}
	c.session.streams.outbox.hurry()
	c.heldUntil = time.Time{}
	return false
}

func (c *conn) pack(now time.Time, size int, acknowledging bool) []frame {
	if c.pacer.full(acknowledging) || c.hybrid.Mute() {
		return nil
	}
	pack := c.session.streams.outbox.pack
	if c.session.key.awaited() {
		pack = c.session.key.pack
	}
	if frames := pack(size); len(frames) > 0 {
		return frames
	}
	c.pacer.ranDry()
	if c.pacer.inFlight() == 0 && now.Sub(c.heard) >= pingAfter {
		return []frame{{typ: framePing}}
	}
	return nil
}
