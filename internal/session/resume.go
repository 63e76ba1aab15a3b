package session

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// maxWaiting is how many sessions may wait for their next tap.
const maxWaiting = 16

var (
	errForgotten = errors.New("the peer has restarted, or gave up waiting")
	errCrowded   = errors.New("too many peers are waited for")

	// errRegreet ends an SCH so that the next starts from fresh positions.
	errRegreet = quiet("the session moved to another link")
)

// A candidate is a session as it was when a greeting offered it.
type candidate struct {
	*Session
	position position
	epoch    int
	busy     bool // it has streams
}

// candidates returns the sessions that the peer of an SCH may be able to resume.
func (m *Manager) candidates(sch secure.SCH) (list []candidate) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.sessions {
		s.mu.Lock()
		if s.err == nil && s.peer.ID == hex.EncodeToString(sch.PeerKey) && s.peer.Suite == sch.PID.String() {
			list = append(list, candidate{s, position{s.received, s.conn == nil}, s.epoch, len(s.streams) > 0})
		}
		s.mu.Unlock()
	}
	// Those with streams come first, and the oldest of them, so that no newcomer
	// can push one out.
	idle := slices.DeleteFunc(slices.Clone(list), func(c candidate) bool { return c.busy })
	slices.Reverse(idle)
	list = append(slices.DeleteFunc(list, func(c candidate) bool { return !c.busy }), idle...)
	return list[:min(len(list), maxOffers)]
}

func greet(sch secure.SCH, candidates []candidate) greeting {
	g := greeting{nonce: random(nonceLen)}
	for _, c := range candidates {
		g.offers = append(g.offers, c.token.offer(sch.Binding, c.lead, sch.Sender, c.position))
	}
	for sch.PeerKey == nil && len(g.offers) < maxOffers { // A stranger may not even count them.
		g.offers = append(g.offers, offer(random(offerLen)))
	}
	return g
}

// choose resumes the session that both greetings offer, or begins a new one. Both
// sides decide from the two greetings alone, and so decide alike.
func (c *conn) choose(theirs greeting) (*Session, error) {
	sch := c.sch
	// A daemon that touches itself has both ends of a session, hence the second key.
	slices.SortFunc(c.candidates, func(a, b candidate) int {
		return cmp.Or(bytes.Compare(a.token[:], b.token[:]), cmp.Compare(bit(a.lead != sch.Sender), bit(b.lead != sch.Sender)))
	})
	for _, ours := range c.candidates {
		peer, offered := ours.token.find(theirs.offers, sch.Binding, !ours.lead, !sch.Sender)
		switch {
		case !offered && ours.position.waiting && sch.PeerKey != nil:
			ours.endIf(func() bool { return ours.Session.epoch == ours.epoch }, errForgotten)
		case !offered:
		case ours.position.waiting && peer.waiting:
			return ours.Session, ours.resume(c, peer.received)
		case peer.waiting: // It has lost the link on which we still have the session.
			ours.suspend(ours.epoch, errRegreet)
			return nil, errRegreet
		case ours.position.waiting:
			return nil, errRegreet
		}
	}
	return c.manager.begin(sch, c, newToken(sch, c.greeting, theirs)), nil
}

// resume puts the session on c. What the peer had not received is sent again,
// before anything new.
func (ours candidate) resume(c *conn, received uint8) error {
	s := ours.Session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil || s.epoch != ours.epoch {
		return errRegreet
	}
	if err := s.acknowledge(received); err != nil {
		return err
	}
	s.control, s.inFlight = append(slices.Concat(s.inFlight...), s.control...), nil
	s.expiry.Stop()
	s.attach(c.sch, c)
	return nil
}

// attach needs the lock.
func (s *Session) attach(sch secure.SCH, c *conn) {
	s.epoch++
	s.conn, s.secrets, s.peer.Adapter, s.peer.Waiting = c, sch.Secrets, sch.Adapter, false
	s.wake = make(chan struct{}, 1)
	if c != nil {
		c.epoch, c.wake = s.epoch, s.wake
	}
}

// suspend makes the session wait for the next tap, if it is still in that epoch.
func (s *Session) suspend(epoch int, reason error) {
	wait := s.manager.current().Resume
	s.mu.Lock()
	if s.err != nil || s.epoch != epoch {
		s.mu.Unlock()
		return
	}
	if wait == 0 || s.leaving || errors.Is(reason, ErrProtocol) {
		s.mu.Unlock()
		s.end(reason)
		return
	}
	s.signal()
	s.epoch++
	s.conn, s.peer.Waiting = nil, true
	s.expiry = time.AfterFunc(wait, func() {
		s.endIf(func() bool { return s.epoch == epoch+1 }, fmt.Errorf("no tap came within %v after %w", wait, reason))
	})
	s.mu.Unlock()
	s.manager.host.Changed(s)
	if extra := s.manager.surplus(s); extra != nil {
		extra.end(errCrowded)
	}
}

// surplus returns a session to give up if too many wait: the oldest that has no
// streams, or else the newcomer.
func (m *Manager) surplus(newcomer *Session) (extra *Session) {
	m.mu.Lock()
	defer m.mu.Unlock()
	waiting := 0
	for _, s := range m.sessions {
		s.mu.Lock()
		if s.peer.Waiting {
			if waiting++; extra == nil && len(s.streams) == 0 {
				extra = s
			}
		}
		s.mu.Unlock()
	}
	if waiting <= maxWaiting {
		return nil
	}
	return cmp.Or(extra, newcomer)
}
