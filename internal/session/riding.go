package session

import (
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// Each side's first packet can ride in the handshake, at the end of its greeting.

const (
	// minRide is room for a packet with any one frame that cannot be split.
	minRide = 3 + maxName
	// maxUnheard is how many handshakes a greeting can report as unheard.
	maxUnheard = 8
)

// ErrUnheard ends a session whose peer has said that it never got the greeting which began it.
// So no program of the peer's has seen any of its streams.
var ErrUnheard = errors.New("the peer never heard this side's greeting")

// roomToRide returns the longest packet that leaves the greeting in one of the link's frames, and
// the lengths that it must not have.
func (c *conn) roomToRide() (room int, unsendable link.Lengths) {
	c.greeting.keyName = c.hybrid.Name(nil)
	used := len(c.greeting.encode(c.sch.Binding)) + 1
	return min(c.sch.FrameData, c.sch.MaxData) - used, c.sch.Unsendable.Less(used)
}

// boardRequest lets the requests that wait for this peer open their streams before it has greeted.
// That takes a pair key, since only its greeting says whether the peer insists on one. It also takes
// a session that is sure to be new.
func (c *conn) boardRequest() {
	s := c.proposal
	room, unsendable := c.roomToRide()
	if len(c.greeting.keyName) == 0 || len(c.candidates) > 0 || room < minRide {
		return
	}
	s.mu.Lock()
	s.peer.Can, s.announced, s.knownToPeer, s.needsKey, s.sch = featuresOf(version), true, true, true, c.sch
	wake := s.outbox.restart()
	s.mu.Unlock()
	c.manager.observer.Changed(s, Proposed)
	waitFor(wake, secure.ReplyHold, func() bool { return !c.manager.observer.Expects(s) })

	defer s.lock()()
	if frames := s.outbox.pack(room - 1); len(frames) > 0 {
		s.outbox.sent(frames)
		c.greeting.packet = encodePacket(0, frames, unsendable)
		c.hybrid.Seal(c.greeting.packet[1:])
	}
}

// boardAnswer waits a moment for this side's programs, and adds what there is to send by then.
func (c *conn) boardAnswer() {
	s := c.session
	room, unsendable := c.roomToRide()
	if !s.Peer().Can.PairKeys || room < minRide {
		return
	}
	if !s.lacksKey() {
		waitFor(c.wake, secure.ReplyHold, func() bool { return !c.manager.observer.Expects(s) && !s.hasRequest((*flow).awaitsReply) })
		waitFor(c.wake, endHold, func() bool { return !s.hasRequest(func(f *flow) bool { return f.awaitsEnd(room) }) })
	}
	defer s.lock()()
	if c.checkAttached() == nil && c.followNeed(time.Now()) == nil { // Next reports either error.
		c.greeting.packet = c.nextPacket(time.Now(), room, unsendable, c.unacked > 0)
	}
}

func waitFor(wake <-chan struct{}, limit time.Duration, done func() bool) {
	for giveUp := time.After(limit); !done(); {
		select {
		case <-wake:
		case <-giveUp:
			return
		}
	}
}

// hasRequest reports whether the peer has opened such a stream to a program.
func (s *Session) hasRequest(is func(*flow) bool) bool {
	defer s.lock()()
	return s.anyFlow(func(f *flow) bool { return f.isRequest() && is(f) })
}

func (f *flow) awaitsReply() bool {
	return !f.accepted || (f.arrived > 0 || f.finReceived) && f.written == 0 && !f.closing
}

// An unheardHandshake ended before its Recipient had the Sender's greeting. The Sender cannot know
// that, so it is told at the next tap. A request that rode in the greeting is then safe to send again.
type unheardHandshake struct {
	name  secure.Name
	until time.Time
}

func (m *Manager) noteUnheard(name secure.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unheard = append(m.unheard[max(0, len(m.unheard)-maxUnheard+1):], unheardHandshake{name, time.Now().Add(time.Duration(m.resume.Load()))})
}

func (m *Manager) latestUnheard(most int) (names []secure.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, h := range slices.Backward(m.unheard) {
		if len(names) < most && time.Now().Before(h.until) {
			names = append(names, h.name)
		}
	}
	return names
}
