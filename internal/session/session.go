// Package session carries many named byte streams in one SCH, with flow control
// and an authenticated end for each. docs/protocol.md gives the wire format.
//
// A [Manager] makes a conn for each handshake. The conn greets the peer, then paces
// the packets of a [Session], which owns the [Stream]s and can outlive the conn.
package session

import (
	"bytes"
	"errors"
	"slices"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

const (
	// MaxStreams is how many streams each side may have open in a session.
	MaxStreams = 256

	// MaxLabel is the length of a device's label, in bytes.
	MaxLabel = names.MaxLabel

	maxName = 80
)

// ErrTooManyStreams is Open's error at [MaxStreams].
var ErrTooManyStreams = errors.New("too many channels to this peer")

// A Session is the streams to one peer. It has at most one link at a time, and each link
// has one session.
type Session struct {
	manager *Manager
	token   token
	binding []byte        // of its first SCH
	born    handshake     // the one in which it began
	name    secure.Name   // of that handshake
	done    chan struct{} // closed once the session has ended

	mu          sync.Mutex // also guards every Stream of the session
	life        lifecycle
	peer        Peer  // its Waiting and Proposed are not kept here, but in life
	err         error // why the session ended
	knownToPeer bool  // the peer has the session too, or will offer it at the next tap
	leaving     bool  // BYE is queued
	labelSent   bool
	announced   bool            // the observer has been told of it
	needsKey    bool            // see pair_key.go; once the peer has answered, it stays true
	hybrid      *hybrid.Channel // that of the latest SCH

	summary, peerSummary []byte // the latest that each side has sent

	sch      secure.SCH    // the latest
	relinked chan struct{} // closed when the session comes to another SCH
	wait     wait          // for the next tap
	pinning  int           // calls of KeepOn that are under way

	flows    map[streamID]*flow
	opened   [2]uint64 // streams ever opened, by the low bit of their IDs
	open     [2]int    // those still in flows
	outbox   outbox
	received uint8 // packets, modulo 256
}

func (s *Session) lock() (unlock func()) {
	s.mu.Lock()
	return s.mu.Unlock
}

// Peer implements Carrier.
func (s *Session) Peer() Peer {
	defer s.lock()()
	p := s.peer
	p.Waiting, p.Proposed = s.life.waits(), s.life.phase == proposed || s.life.phase == unanswered
	return p
}

// Err implements Carrier.
func (s *Session) Err() error {
	defer s.lock()()
	return s.err
}

// Binding returns the channel binding of the session's first SCH.
func (s *Session) Binding() []byte { return s.binding }

// Secrets returns those of the latest SCH, and a channel that closes at the next.
func (s *Session) Secrets() (_ *secure.Secrets, relinked <-chan struct{}) {
	defer s.lock()()
	return s.sch.Secrets, s.relinked
}

// SendLabel tells the peer what this device calls itself, unless it has been told.
func (s *Session) SendLabel(label string) {
	defer s.lock()()
	if !s.labelSent && s.err == nil {
		s.labelSent = true
		s.outbox.queue(frame{typ: frameLabel, body: []byte(label)}, patiently)
	}
}

// SendSummary tells a linked peer what the next greeting would, unless it has been told.
func (s *Session) SendSummary(summary []byte) {
	defer s.lock()()
	if s.life.phase == linked && s.peer.Can.Fleets && !bytes.Equal(summary, s.summary) {
		s.summary = summary
		s.outbox.queue(frame{typ: frameSummary, body: summary}, patiently)
	}
}

// PeerSummary returns the latest that the peer has sent.
func (s *Session) PeerSummary() []byte {
	defer s.lock()()
	return s.peerSummary
}

// TakesEarlyBytes reports whether a stream can be written before it is accepted. That is
// so once a lost link can no longer leave the session on this side only. Such a session
// ends at the next tap, and nobody could tell whether its bytes had arrived.
func (s *Session) TakesEarlyBytes() bool {
	defer s.lock()()
	return s.knownToPeer
}

// AwaitsAnswer reports whether this side has opened a stream for a program, and the peer has not answered.
func (s *Session) AwaitsAnswer() bool {
	defer s.lock()()
	return s.anyFlow(func(f *flow) bool { return f.local && !f.accepted && f.kind != BetweenDaemons })
}

func (s *Session) anyFlow(is func(*flow) bool) bool {
	for _, f := range s.flows {
		if is(f) {
			return true
		}
	}
	return false
}

// Open implements Carrier.
func (s *Session) Open(r Request) (*Stream, error) {
	defer s.lock()()
	switch {
	case s.err != nil:
		return nil, s.err
	case r.Name == "" || len(r.Name) > maxName:
		return nil, errors.New("bad service name")
	case s.open[1] == MaxStreams:
		return nil, ErrTooManyStreams
	}
	f := s.addFlow(1, r.Name, r.Kind)
	f.out = slices.Clone(r.Data)
	f.written = uint64(len(r.Data))
	f.closing = r.Last
	f.sealed = s.needsKey
	s.outbox.queue(frame{frameOpen, f.id, []byte(r.Name)}, atOnce)
	s.outbox.schedule(f)
	return f.Stream, nil
}

// nextID returns the ID of the next stream whose low bit is side.
func (s *Session) nextID(side streamID) streamID { return streamID(s.opened[side])<<1 | side }

// end breaks every stream that has not finished.
func (s *Session) end(reason error) { s.finish(end, 0, reason) }

// finish ends the session if the event, end or expire, still applies.
func (s *Session) finish(event lifeEvent, seen epoch, reason error) {
	s.mu.Lock()
	announced := s.announced
	if !s.life.step(event, seen) {
		s.mu.Unlock()
		return
	}
	s.err = reason
	s.wait.stop()
	s.outbox.discard()
	for _, f := range s.flows {
		f.fail(reason)
	}
	s.mu.Unlock()
	s.manager.forget(s)
	if announced {
		s.manager.observer.Changed(s, Ended)
	}
	close(s.done)
}
