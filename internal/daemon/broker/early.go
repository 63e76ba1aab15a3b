package broker

import (
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// MaxEarly is the most that an Early holds.
const MaxEarly = session.SendBuffer

// An Early holds what a client writes before its Connect is answered, and passes it on
// without waiting for that answer. It is safe for concurrent use, and the zero Early is
// ready. Stop adding to it before the channel is served.
//
// Once a byte has gone to one peer, the request stays with that peer: its program may
// have acted on the byte, so a second try could do the same thing twice.
type Early struct {
	mu     sync.Mutex
	held   []byte
	passed []byte          // kept in case the peer refuses the stream
	last   bool            // the client has finished writing
	stream *session.Stream // where bytes go; nil while they are held
	sent   bool
}

// Add takes the client's next bytes, up to MaxEarly in all. With last, they end its input.
func (e *Early) Add(data []byte, last bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.held, e.last = append(e.held, data...), last
	e.pass()
}

// pass does not block, since the stream has room for MaxEarly bytes.
func (e *Early) pass() {
	if e.stream == nil {
		return
	}
	if len(e.held) > 0 {
		// Keep what a broken stream does not take, for the next try.
		if _, err := e.stream.Write(e.held); err != nil {
			return
		}
		e.passed, e.held, e.sent = append(e.passed, e.held...), nil, true
	}
	if e.last {
		e.stream.CloseWrite()
	}
}

// open opens a stream, with the early bytes if the session can take them yet.
func (e *Early) open(s *session.Session, name string) (*session.Stream, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !s.TakesEarlyBytes() {
		return s.Open(session.Request{Name: name})
	}
	st, err := s.Open(session.Request{Name: name, Data: e.held, Last: e.last})
	if err == nil {
		e.stream, e.passed, e.held, e.sent = st, e.held, nil, len(e.held) > 0
	}
	return st, err
}

// join sends what is still held, and all that follows, on a stream that was accepted.
func (e *Early) join(st *session.Stream) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stream = st
	e.pass()
}

// rewind makes all bytes unsent again, once the peer has said that no program got them.
func (e *Early) rewind() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stream, e.passed, e.held, e.sent = nil, nil, append(e.passed, e.held...), false
}

// withdraw stops passing bytes to a stream that was not accepted, so that another can
// be tried. It reports false, and changes nothing, if some have gone already.
func (e *Early) withdraw() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.sent {
		e.stream = nil
	}
	return !e.sent
}
