package session

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"errors"
	"fmt"
	"time"
)

// maxWaiting is how many sessions with paired peers may wait for their next tap. As
// many with other peers may wait beside them.
const maxWaiting = 16

var (
	errForgotten = errors.New("the peer has restarted, or gave up waiting")
	errSpare     = errors.New("neither side needed this link's session any more")
	errCrowded   = errors.New("too many peers are waited for")

	// errRestartHandshake ends an SCH so that the next begins with fresh greetings.
	errRestartHandshake = orderlyEnd("the session moved to another link")
)

// A wait is a session's time without a link.
type wait struct {
	lostAt  time.Time
	since   handshake // the latest that had begun when the link was lost
	offered handshake // the latest in which the peer has offered the session since
	expiry  *time.Timer

	wantedAt time.Time // when either side first asked for another session's link; see seekLink
}

func (w *wait) stop() {
	if w.expiry != nil {
		w.expiry.Stop()
	}
	*w = wait{}
}

// link gives the session to c, by the event answer or resume, and tells the observer. What
// the peer has not received is sent again, before anything new.
func (s *Session) link(c *conn, event lifeEvent, seen epoch, peerReceived uint8, theirs greeting) error {
	change, err := s.attach(c, event, seen, peerReceived, theirs)
	if err == nil {
		s.manager.observer.Changed(s, change)
	}
	return err
}

func (s *Session) attach(c *conn, event lifeEvent, seen epoch, peerReceived uint8, theirs greeting) (Change, error) {
	defer s.lock()()
	change, next := Resumed, s.life
	applies := next.step(event, seen)
	if !applies || !s.mayUse(c.sch.Adapter) {
		return change, errRestartHandshake
	}
	key := greetedKeyState(c.sch, c.greeting, theirs)
	if s.life.answered() && s.peer.CanHavePairKey() && key == keyImpossible {
		return change, violation("it has resumed a session with an older version")
	}
	err := s.streams.acknowledge(peerReceived)
	if err != nil {
		return change, err
	}
	if !s.life.answered() {
		change = Began
		s.peer.Can = featuresOf(theirs.version)
		s.peer.Loopback = hmac.Equal(theirs.nonce, s.manager.markedNonce(theirs.nonce[:nonceLen/2]))
	}
	s.life = next
	s.wait.stop()
	s.place.moveTo(c.sch)
	s.key.attach(&c.hybrid, key)
	s.peer.Adapter = c.sch.Adapter
	s.summaries.own, s.summaries.peers = c.greeting.summary, bytes.Clone(theirs.summary)
	s.knownToPeer = event == resume || c.greetedEarly
	s.announced = true

	c.session, c.epoch = s, s.life.epoch
	c.linkedAt = time.Now()
	c.wake = s.streams.outbox.restart()
	if !s.peer.Can.Length {
		s.streams.outbox.dropLengths()
	}
	return change, nil
}

// suspend follows the end of the SCH that the session had in the given epoch. The
// session then waits for the next tap, unless it cannot be resumed.
func (s *Session) suspend(seen epoch, reason error) {
	limit := time.Duration(s.manager.resume.Load())
	s.mu.Lock()
	life, announced := s.life, s.announced
	suspended, resumable := life.step(suspend, seen), limit > 0 && !s.leaving && !errors.Is(reason, ErrProtocol)
	if suspended && resumable {
		s.life = life
		s.wait.lostAt = time.Now()
		s.wait.since = handshake(s.manager.handshakes.Load())
		s.wait.expiry = time.AfterFunc(limit, func() {
			s.expire(life.epoch, fmt.Errorf("no tap came%s within %v after %w", s.pinText(), limit, reason))
		})
		s.streams.outbox.signal()
	}
	s.mu.Unlock()
	switch {
	case !suspended:
		return
	case !resumable:
		s.end(reason)
		return
	}
	if announced {
		s.manager.observer.Changed(s, Parted)
		s.seekLink(life.epoch, 0)
	}
	if extra := s.manager.surplus(s); extra != nil {
		extra.end(errCrowded)
	}
}

// dropIfIdle ends the session if it still waits in the given epoch, and is idle.
func (s *Session) dropIfIdle(seen epoch) {
	s.finish(errSpare, func() bool { return s.streams.isIdle() && s.life.step(expire, seen) })
}

// surplus returns a session to give up if too many of the newcomer's kind, paired or
// not, are waiting: the oldest idle session, or else the newcomer.
func (m *Manager) surplus(newcomer *Session) (extra *Session) {
	count, paired := 0, m.observer.IsPaired(newcomer.Peer().ID)
	for _, s := range m.list() {
		s.mu.Lock()
		if s.life.waits() && m.observer.IsPaired(s.peer.ID) == paired {
			count++
			if extra == nil && s.streams.isIdle() {
				extra = s
			}
		}
		s.mu.Unlock()
	}
	if count <= maxWaiting {
		return nil
	}
	return cmp.Or(extra, newcomer)
}
