package session

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// maxWaiting is how many sessions with paired peers may wait for their next tap. As
// many with other peers may wait beside them.
const maxWaiting = 16

var (
	errForgotten = errors.New("the peer has restarted, or gave up waiting")
	errCrowded   = errors.New("too many peers are waited for")

	// errRestartHandshake ends an SCH so that the next begins with fresh greetings.
	errRestartHandshake = orderlyEnd("the session moved to another link")
)

// carryOut gives c the session that a decision names.
func (c *conn) carryOut(d decision, theirs greeting) error {
	for _, f := range d.forgotten {
		f.session.finish(expire, f.epoch, errForgotten)
	}
	switch d.verdict {
	case resumeChosen:
		if err := d.chosen.session.resume(c, d.chosen.epoch, d.peerReceived, theirs.version); err != nil {
			return err
		}
		change := Resumed
		if d.chosen.unanswered {
			change = Began
		}
		c.manager.observer.Changed(c.session, change)
	case releaseChosen:
		d.chosen.session.suspend(d.chosen.epoch, errRestartHandshake)
		return errRestartHandshake
	case awaitRelease:
		return errRestartHandshake
	case beginNew:
		c.manager.observer.Changed(c.manager.begin(c, theirs), Began)
	}
	return nil
}

// resume moves a waiting session to c. What the peer has not received is sent
// again, before anything new.
func (s *Session) resume(c *conn, seen epoch, peerReceived, peerVersion uint8) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := s.life
	if !next.step(resume, seen) {
		return errRestartHandshake
	}
	if err := s.acknowledge(peerReceived); err != nil {
		return err
	}
	s.life, s.knownToPeer, s.version = next, true, cmp.Or(s.version, min(version, peerVersion))
	s.control, s.inFlight = append(slices.Concat(s.inFlight...), s.control...), nil
	s.expiry.Stop()
	c.attach(s)
	return nil
}

// useSCH points the session at the SCH that now carries it. The lock must be held.
func (s *Session) useSCH(sch secure.SCH) {
	s.secrets, s.peer.Adapter = sch.Secrets, sch.Adapter
	if s.relinked != nil {
		close(s.relinked)
	}
	s.wake, s.relinked = make(chan struct{}, 1), make(chan struct{})
}

// suspend follows the end of the SCH that the session had in the given epoch. The
// session then waits for the next tap, unless it cannot be resumed.
func (s *Session) suspend(seen epoch, reason error) {
	limit := s.manager.currentSettings().Resume
	s.mu.Lock()
	suspended := s.life.step(suspend, seen)
	resumable := limit > 0 && !s.leaving && !errors.Is(reason, ErrProtocol)
	switch {
	case suspended && resumable:
		s.signal()
		waitingEpoch := s.life.epoch
		s.expiry = time.AfterFunc(limit, func() {
			s.finish(expire, waitingEpoch, fmt.Errorf("no tap came within %v after %w", limit, reason))
		})
	case suspended:
		s.finishLocked(end, 0, reason)
	}
	s.mu.Unlock()
	switch {
	case suspended && resumable:
		s.announce(Parted)
		if extra := s.manager.surplus(s); extra != nil {
			extra.end(errCrowded)
		}
	case suspended:
		s.announceEnd()
	}
}

// surplus returns a session to give up if too many of the newcomer's kind, paired or
// not, are waiting: the oldest that has no streams, or else the newcomer.
func (m *Manager) surplus(newcomer *Session) (extra *Session) {
	m.mu.Lock()
	defer m.mu.Unlock()
	count, paired := 0, m.observer.IsPaired(newcomer.Peer().ID)
	for _, s := range m.sessions {
		s.mu.Lock()
		if s.life.phase == waiting && m.observer.IsPaired(s.peer.ID) == paired {
			count++
			if extra == nil && len(s.streams) == 0 {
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
