package session

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// Two devices may have several links at once, each with its own session. When one is lost,
// its session asks for another's link with a YIELD frame. The peer then ends that SCH, and
// the next one resumes the session that asked. Sessions that programs use take turns.
const (
	seekPeriod = time.Second     // how often a session asks
	turnTime   = 3 * time.Second // how long a session that a program uses keeps a link that another wants
)

// ErrMoved is KeepOn's error for a session that is on another adapter.
var ErrMoved = errors.New("the peer has moved to another adapter")

// A place is where a session runs, or last ran.
type place struct {
	sch      secure.SCH
	relinked chan struct{} // closed when the session comes to another SCH
	pinning  int           // calls of KeepOn that are under way
}

func (p *place) moveTo(sch secure.SCH) {
	if p.relinked != nil {
		close(p.relinked)
	}
	p.sch = sch
	p.relinked = make(chan struct{})
}

// KeepOn implements Carrier.
func (s *Session) KeepOn(adapter string, start func() (*Stream, error)) (*Stream, error) {
	if adapter == "" {
		return start()
	}
	s.mu.Lock()
	if s.peer.Adapter != adapter {
		s.mu.Unlock()
		return nil, ErrMoved
	}
	s.place.pinning++
	s.mu.Unlock()
	st, err := start()
	defer s.lock()()
	s.place.pinning--
	if err == nil {
		st.pinned = true
	}
	return st, err
}

func (s *Session) pinned() bool {
	return s.place.pinning > 0 || s.streams.has(func(f *flow) bool { return f.stream.pinned })
}

func (s *Session) mayUse(adapter string) bool { return adapter == s.peer.Adapter || !s.pinned() }

// pinText names the adapter that the session must stay on, for a message.
func (s *Session) pinText() string {
	defer s.lock()()
	if s.pinned() {
		return " on " + s.peer.Adapter + ", which a channel asked for,"
	}
	return ""
}

// Compare implements Carrier.
func (s *Session) Compare(other Carrier) int { return bytes.Compare(s.order(), other.order()) }

func (s *Session) order() []byte { return s.origin.token[:] }

// CanReplace implements Carrier.
func (s *Session) CanReplace(other Carrier) bool {
	host, isSession := other.(*Session)
	if !isSession {
		return false
	}
	host.mu.Lock()
	peer, yields := host.peer, host.life.phase == linked && host.peer.Can.Links
	host.mu.Unlock()
	defer s.lock()()
	// An anonymous device that has tapped since, and does not know s, must not learn that it waits.
	related := s.peer.Alike(peer) && (peer.ID != "" || host.origin.handshake <= max(s.wait.since, s.wait.offered))
	return s.life.waits() && s.knownToPeer && yields && related && s.Compare(host) != 0 && s.mayUse(peer.Adapter)
}

func (s *Session) noteOffered(h handshake) {
	defer s.lock()()
	s.wait.offered, s.knownToPeer = max(s.wait.offered, h), true
}

// seekLink asks for another session's link, for as long as s waits in this epoch.
func (s *Session) seekLink(seen epoch, try int) {
	hosts := slices.DeleteFunc(s.manager.list(), func(host *Session) bool { return !s.CanReplace(host) })
	slices.SortFunc(hosts, func(a, b *Session) int { return a.Compare(b) }) // If both sides ask, they ask for the same link.
	s.mu.Lock()
	waits, asks, opener := s.life.epoch == seen, len(hosts) > 0 && s.streams.needsLink(), s.peer.Opener
	unsure := s.life.phase == unanswered && s.wait.offered == 0
	if waits && asks {
		s.wait.want()
	}
	s.mu.Unlock()
	if !waits {
		return
	}
	time.AfterFunc(seekPeriod, func() { s.seekLink(seen, try+1) })
	if !asks {
		return
	}
	host := hosts[try%len(hosts)]
	host.mu.Lock()
	o, hostsEpoch := s.origin.token.offer(host.place.sch.Binding, opener, host.place.sch.Sender, position{}), host.life.epoch
	if !unsure {
		host.streams.outbox.queue(frame{typ: frameYield, body: o[:]}, atOnce)
	}
	host.mu.Unlock()
	if unsure { // Only new greetings tell whether the peer has the session at all.
		host.suspend(hostsEpoch, errRestartHandshake)
	}
}

func (w *wait) want() {
	if w.wantedAt.IsZero() {
		w.wantedAt = time.Now()
	}
}

// yieldsTo reports whether c is to give its link up to the session that the peer names.
func (c *conn) yieldsTo(now time.Time, named offer) bool {
	c.session.mu.Lock()
	keeps := c.session.streams.needsLink() && now.Sub(c.linkedAt) < turnTime
	c.session.mu.Unlock()
	return !keeps && slices.ContainsFunc(c.manager.list(), func(s *Session) bool {
		defer s.lock()()
		_, i := s.origin.token.find([]offer{named}, c.sch.Binding, !s.peer.Opener, !c.sch.Sender)
		if i < 0 || !s.life.waits() || !s.mayUse(c.sch.Adapter) {
			return false
		}
		s.wait.want()
		return true
	})
}
