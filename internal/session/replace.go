package session

import (
	"bytes"
	"fmt"
	"slices"
)

// A request cannot travel in the handshake of a session that is resumed, since only the peer's
// offer says how to number the packets. But a waiting session with no streams is worth nothing.
// So the Sender offers that session as usual, and also puts the request into a new session:
//
//	If the Recipient's side of the old session   the Recipient                 and the Sender
//	has no streams either, or is gone            ends it, and does not offer   goes on in the new session
//	                                             it, and takes the packet
//	has a stream                                 resumes it, and passes over   makes the request again
//	                                             the packet

// errPassedOver ends a proposal whose packet no program of the peer's has seen.
var errPassedOver = fmt.Errorf("the peer has gone on with an earlier session%.0w", ErrUnheard)

// shouldReplace reports whether the Sender has only empty sessions to offer, and a request waits for the peer.
func (c *conn) shouldReplace() bool {
	if slices.ContainsFunc(c.candidates, func(o candidate) bool { return !o.empty }) {
		return false
	}
	c.proposal.assume(featuresOf(version))
	defer c.proposal.assume(Features{})
	return c.manager.observer.Expects(c.proposal)
}

// assume sets what a peer that has not greeted is taken to be able to do.
func (s *Session) assume(can Features) {
	defer s.lock()()
	s.peer.Can = can
}

// dropEmptySessions is the Recipient's part, once it has a greeting with a packet. If every session
// that both sides have is empty, it ends them and takes them out of its greeting.
func (c *conn) dropEmptySessions(theirs greeting) {
	shared := decide(c.sch, c.candidates, theirs).shared
	if len(shared) == 0 || slices.ContainsFunc(shared, func(m match) bool { return !m.empty }) {
		return
	}
	for _, m := range shared {
		m.session.dropIfIdle(m.epoch)
		c.candidates = slices.DeleteFunc(slices.Clone(c.candidates), func(o candidate) bool { return o.session == m.session })
	}
	c.greeting.offers = encodeOffers(c.sch, c.offered())
}

// passOver is the Recipient's part if an earlier session goes on. The Sender may miss this
// side's greeting, so later greetings tell it too that its packet was not taken.
func (c *conn) passOver(packet []byte) {
	c.manager.noteUnheard(c.sch.Name)
	if c.hybrid.Ready() && len(packet) > 1 { // The packet has used up a nonce.
		c.hybrid.Open(bytes.Clone(packet[1:]))
	}
}
