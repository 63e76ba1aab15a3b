// Package session carries many named byte streams in one SCH, with flow control
// and an authenticated end for each. docs/protocol.md gives the wire format.
//
// A [Manager] starts a conn for each SCH. The conn greets the peer, then paces
// the packets of a [Session], which owns the [Stream]s and can outlive the conn.
package session

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

const (
	// MaxStreams is how many streams each side may have open in a session.
	MaxStreams = 256

	// MaxLabel is the length of a device's label, in bytes.
	MaxLabel = 64

	maxName = 80

	// maxControl bounds the frames that wait for a peer which provokes answers
	// and acknowledges none. An honest peer causes fewer than eight for each stream.
	maxControl = 16 * MaxStreams
)

// ErrTooManyStreams is Open's error at [MaxStreams].
var ErrTooManyStreams = errors.New("too many channels to this peer")

// A Peer is the other end of a session.
type Peer struct {
	Key     string // names the session, as in "nfc0/peer3"
	ID      string // the public key in hex; empty if the suite has none
	Label   string // what the peer calls itself, made printable; not proof of anything
	Suite   string
	Adapter string
	Waiting bool // the link is lost, and the session waits for the next tap
	Opener  bool // this side invoked the session's first SCH, and so opens the streams for secrets and pairing
}

// A Session is the streams to one peer.
type Session struct {
	manager *Manager
	token   token
	binding []byte // of its first SCH

	oneSSE chan struct{} // holds a value while an SSE runs
	done   chan struct{} // closed once the session has ended

	mu             sync.Mutex // also guards every Stream of the session
	life           lifecycle
	version        byte          // the lower of the two sides'; zero until the peer's greeting has come
	knownToPeer    bool          // the peer has the session too, or will offer it at the next tap
	wake           chan struct{} // tells the conn that there may be something to send
	secrets        *secure.Secrets
	relinked       chan struct{} // closed when the session comes to another SCH
	secretRequests int           // not yet closed
	expiry         *time.Timer   // ends the wait for the next tap
	leaving        bool          // BYE is queued
	labelSent      bool

	peer    Peer  // its Waiting is not kept here, but in life
	err     error // why the session ended
	streams map[streamID]*Stream
	opened  [2]uint64 // streams ever opened, by the low bit of their IDs
	open    [2]int    // those still in streams

	control        []frame   // to be sent before any stream's data
	patient        int       // how many of those can wait for company; see holdTime
	deferredCredit []frame   // credit that is not urgent, and goes out with the next packet
	ready          []*Stream // streams with something to send, served round-robin
	inFlight       [][]frame // packets sent and not acknowledged, oldest first
	acked          uint8     // packets acknowledged by the peer, modulo 256
	received       uint8     // packets received, modulo 256
}

// Peer describes the other end.
func (s *Session) Peer() Peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.peer
	p.Waiting = s.life.phase == waiting
	return p
}

// Err says why the session ended, or nil.
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// SendLabel tells the peer what this device calls itself, unless it has been told.
func (s *Session) SendLabel(label string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.labelSent && s.err == nil {
		s.labelSent = true
		s.queuePatient(frame{typ: frameLabel, body: []byte(label)})
	}
}

// TakesEarlyBytes reports whether a stream can be written before it is accepted. That is
// so once a lost link can no longer leave the session on this side only. Such a session
// ends at the next tap, and nobody could tell whether its bytes had arrived.
func (s *Session) TakesEarlyBytes() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.knownToPeer
}

// AwaitsAnswer reports whether this side has opened a stream that the peer has not answered.
func (s *Session) AwaitsAnswer() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, st := range s.streams {
		if id.local() && !st.accepted && st.err == nil {
			return true
		}
	}
	return false
}

// Open asks the peer for a stream to the named service. [Stream.Accepted] waits
// for the answer.
func (s *Session) Open(name string) (*Stream, error) { return s.OpenWith(name, nil, false) }

// OpenWith is Open, Write and, with last, CloseWrite, so that they share a packet. It
// does not block, and data may be up to [SendBuffer] bytes long.
func (s *Session) OpenWith(name string, data []byte, last bool) (*Stream, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.err != nil:
		return nil, s.err
	case name == "" || len(name) > maxName:
		return nil, errors.New("bad service name")
	case s.open[1] == MaxStreams:
		return nil, ErrTooManyStreams
	}
	st := s.addStream(1, name)
	st.out, st.written, st.closing = slices.Clone(data), uint64(len(data)), last
	s.queue(frame{frameOpen, st.id, []byte(name)})
	s.schedule(st)
	return st, nil
}

// nextID returns the ID of the next stream whose low bit is side.
func (s *Session) nextID(side streamID) streamID { return streamID(s.opened[side])<<1 | side }

func (s *Session) addStream(side streamID, name string) *Stream {
	st := newStream(s, s.nextID(side), name)
	s.streams[st.id] = st
	s.opened[side]++
	s.open[side]++
	return st
}

func (s *Session) removeStream(st *Stream) {
	if s.streams[st.id] == st {
		delete(s.streams, st.id)
		s.open[st.id&1]--
		s.ready = slices.DeleteFunc(s.ready, func(other *Stream) bool { return other == st })
	}
}

func (s *Session) queue(f frame) {
	s.control = append(s.control, f)
	s.signal()
}

// queuePatient is queue for a frame that nobody is waiting for.
func (s *Session) queuePatient(f frame) {
	s.patient++
	s.queue(f)
}

// confirmsDelivery reports whether a reader confirms a stream's end. The lock must be held.
func (s *Session) confirmsDelivery() bool { return s.version >= versionWithDelivery }

func (s *Session) signal() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// end breaks every stream that has not finished.
func (s *Session) end(reason error) { s.finish(end, 0, reason) }

// finish ends the session if the event, end or expire, still applies.
func (s *Session) finish(event lifeEvent, seen epoch, reason error) {
	s.mu.Lock()
	finished := s.finishLocked(event, seen, reason)
	s.mu.Unlock()
	if finished {
		s.announceEnd()
	}
}

// finishLocked is the part of finish that needs the lock. If it reports true, the
// caller must call announceEnd.
func (s *Session) finishLocked(event lifeEvent, seen epoch, reason error) bool {
	if !s.life.step(event, seen) {
		return false
	}
	s.err = reason
	s.control, s.ready, s.inFlight = nil, nil, nil
	for _, st := range s.streams {
		st.fail(reason)
	}
	if s.expiry != nil {
		s.expiry.Stop()
	}
	s.signal()
	return true
}

func (s *Session) announceEnd() {
	s.manager.forget(s)
	s.announce(Ended)
	close(s.done)
}

// announce tells the observer of a change, unless it was never told that s began.
func (s *Session) announce(change Change) {
	s.mu.Lock()
	unanswered := s.version == 0
	s.mu.Unlock()
	if !unanswered {
		s.manager.observer.Changed(s, change)
	}
}
