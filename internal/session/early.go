package session

import (
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// Each side's first packet can travel in the handshake, at the end of its greeting.

const (
	// minEarlyRoom is room for a packet with any one frame that cannot be split.
	minEarlyRoom = 3 + maxName
	// maxUnheard is how many handshakes a greeting can report as unheard.
	maxUnheard = 8
)

// ErrUnheard ends a session whose peer has said that it never got the greeting which began it.
// So no program of the peer's has seen any of its streams.
var ErrUnheard = errors.New("the peer never heard this side's greeting")

// earlyRoom returns the longest packet that leaves the greeting in one of the link's frames, and
// the lengths that it must not have.
func (c *conn) earlyRoom() (room int, unsendable link.Lengths) {
	c.greeting.keyName = c.hybrid.Name(nil)
	used := len(c.greeting.encode(c.sch.Binding)) + 1
	return min(c.sch.FrameData, c.sch.MaxData) - used, c.sch.Unsendable.Less(used)
}

// addEarlyRequest lets the requests that wait for this peer open their streams before it has greeted.
// That takes a stored pair key, since only the peer's greeting says whether the peer insists on a key.
// It also takes a session that is likely to be new; see replace.go.
func (c *conn) addEarlyRequest() {
	s := c.proposal
	room, unsendable := c.earlyRoom()
	if len(c.greeting.keyName) == 0 || room < minEarlyRoom {
		return
	}
	replaces := len(c.candidates) > 0
	if replaces && !c.shouldReplace() {
		return
	}
	s.mu.Lock()
	s.peer.Can = featuresOf(version)
	s.announced, s.knownToPeer = true, true
	s.key.state = keyNeeded
	s.place.sch = c.sch
	wake := s.streams.outbox.restart()
	s.mu.Unlock()
	c.manager.observer.Changed(s, Proposed)
	waitFor(wake, secure.ReplyHold, func() bool { return !c.manager.observer.Expects(s) })

	defer s.lock()()
	frames := s.streams.outbox.pack(room - 1)
	if len(frames) == 0 && replaces { // A request may yet come to the proposal, and must learn its fate.
		frames = []frame{{typ: framePing}}
	}
	if len(frames) > 0 {
		s.streams.outbox.sent(frames)
		c.greeting.packet = encodePacket(0, frames, unsendable)
		c.hybrid.Seal(c.greeting.packet[1:])
	}
}

// addEarlyAnswer waits a moment for this side's programs, and adds what there is to send by then.
func (c *conn) addEarlyAnswer() {
	s := c.session
	room, unsendable := c.earlyRoom()
	if !s.Peer().Can.PairKeys || room < minEarlyRoom {
		return
	}
	s.mu.Lock()
	lacksKey := s.key.state.needed() && !c.hybrid.Ready()
	s.mu.Unlock()
	if !lacksKey {
		waitFor(c.wake, secure.ReplyHold, func() bool { return !c.manager.observer.Expects(s) && !s.hasStream((*flow).awaitsReply) })
		waitFor(c.wake, endHold, func() bool { return !s.hasStream(func(f *flow) bool { return f.awaitsEnd(room) }) })
	}
	defer s.lock()()
	if c.checkAttached() != nil { // Next reports this error, and that of advance.
		return
	}
	err := s.key.advance(time.Now())
	if err == nil {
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

// An unheardHandshake ended before its Recipient had the Sender's greeting. The Sender cannot know
// that, so it is told at the next tap. A request that travelled in the greeting is then safe to send again.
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
