// Package session carries many named byte streams in one SCH, with flow control
// and an authenticated end for each. docs/protocol.md gives the wire format.
//
// A [Manager] makes a conn for each handshake. The conn greets the peer, then paces
// the packets of a [Session], which can outlive the conn. The session's mux has the [Stream]s.
package session

import (
	"bytes"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// MaxLabel is the length of a device's label, in bytes.
const MaxLabel = names.MaxLabel

// A Session is the streams to one peer. It has at most one link at a time, and each link
// has one session.
type Session struct {
	manager *Manager
	origin  origin
	done    chan struct{} // closed once the session has ended

	mu      sync.Mutex // also guards every Stream of the session
	life    lifecycle
	err     error // why the session ended
	peer    Peer  // without Waiting, Proposed and PostQuantum, which follow from life and key
	streams mux
	key     pairKey
	place   place
	wait    wait // for the next tap

	summaries   struct{ own, peers []byte } // the latest that each side has sent
	labelSent   bool
	knownToPeer bool // the peer has the session too, or will offer it at the next tap
	announced   bool // the observer has been told of the session
	leaving     bool // BYE is queued
}

// An origin is what a session keeps of the SCH in which it began. It never changes.
type origin struct {
	token     token
	binding   []byte
	handshake handshake
	name      secure.Name // of the handshake
}

func (s *Session) lock() (unlock func()) {
	s.mu.Lock()
	return s.mu.Unlock
}

// Peer implements Carrier.
func (s *Session) Peer() Peer {
	defer s.lock()()
	p := s.peer
	p.Waiting = s.life.waits()
	p.Proposed = s.life.phase == proposed || s.life.phase == unanswered
	p.PostQuantum = s.key.state == keyAgreed
	return p
}

// Err implements Carrier.
func (s *Session) Err() error {
	defer s.lock()()
	return s.err
}

// Binding implements Carrier.
func (s *Session) Binding() []byte { return s.origin.binding }

// Secrets implements Carrier.
func (s *Session) Secrets() (_ *secure.Secrets, relinked <-chan struct{}) {
	defer s.lock()()
	return s.place.sch.Secrets, s.place.relinked
}

// SendLabel implements Carrier.
func (s *Session) SendLabel(label string) {
	defer s.lock()()
	if !s.labelSent && s.err == nil {
		s.labelSent = true
		s.streams.outbox.queue(frame{typ: frameLabel, body: []byte(label)}, patiently)
	}
}

// SendSummary implements Carrier.
func (s *Session) SendSummary(summary []byte) {
	defer s.lock()()
	if s.life.phase == linked && s.peer.Can.Fleets && !bytes.Equal(summary, s.summaries.own) {
		s.summaries.own = summary
		s.streams.outbox.queue(frame{typ: frameSummary, body: summary}, patiently)
	}
}

// PeerSummary implements Carrier.
func (s *Session) PeerSummary() []byte {
	defer s.lock()()
	return s.summaries.peers
}

// TakesEarlyBytes implements Carrier. A session that only this side has ends at the next tap, and
// nobody could then tell whether its bytes had arrived.
func (s *Session) TakesEarlyBytes() bool {
	defer s.lock()()
	return s.knownToPeer
}

// AwaitsAnswer implements Carrier.
func (s *Session) AwaitsAnswer() bool {
	return s.hasStream(func(f *flow) bool { return f.stream.local && !f.stream.accepted() && f.kind != BetweenDaemons })
}

func (s *Session) hasStream(condition func(*flow) bool) bool {
	defer s.lock()()
	return s.streams.has(condition)
}

// Open implements Carrier.
func (s *Session) Open(r Request) (*Stream, error) {
	defer s.lock()()
	if s.err != nil {
		return nil, s.err
	}
	st, err := s.streams.request(r)
	if err == nil {
		st.sealed = s.key.state.needed()
	}
	return st, err
}

// end ends the session, whatever its phase.
func (s *Session) end(reason error) {
	s.finish(reason, func() bool { return s.life.step(end, 0) })
}

// expire ends the session if it still waits in the given epoch.
func (s *Session) expire(seen epoch, reason error) {
	s.finish(reason, func() bool { return s.life.step(expire, seen) })
}

// finish calls step with the lock held. If step has ended the lifecycle, finish breaks the streams
// and tells the observer.
func (s *Session) finish(reason error, step func() bool) {
	s.mu.Lock()
	finished, announced := step(), s.announced
	if finished {
		s.err = reason
		s.wait.stop()
		s.streams.fail(reason)
	}
	s.mu.Unlock()
	if !finished {
		return
	}
	s.manager.forget(s)
	if announced {
		s.manager.observer.Changed(s, Ended)
	}
	close(s.done)
}
