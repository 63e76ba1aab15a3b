package node

import (
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// MaxEarly is the most that an Early holds.
const MaxEarly = session.SendBuffer

// An Early holds what a program writes before its Connect is answered, and passes that on
// without waiting for the answer. It is safe for concurrent use, and the zero Early is
// ready. Stop adding to it before the channel is served.
//
// Once a byte or the end of the input has gone to one peer, the request stays with that peer.
// The peer's program may have acted on either, so a second try could do the same thing twice.
type Early struct {
	mu     sync.Mutex
	held   []byte
	passed []byte          // kept in case the peer refuses the stream
	last   bool            // the program has finished writing
	stream *session.Stream // where bytes go; nil while they are held
	sent   bool            // a byte or the end has gone to stream

	// After a refusal, each try waits for the peer's answer before it sends anything. So a
	// request that is refused until its timeout is known not to have arrived.
	wasRefused bool
}

// Add takes the program's next bytes, up to MaxEarly in all. With last, they end its input.
func (e *Early) Add(data []byte, last bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.held = append(e.held, data...)
	e.last = last
	e.pass()
}

// pass does not block, since the stream has room for MaxEarly bytes. It keeps what a broken
// stream does not take, for the next try.
func (e *Early) pass() {
	if e.stream == nil || e.stream.Writable().Err() != nil {
		return
	}
	if len(e.held) > 0 {
		if _, err := e.stream.Write(e.held); err != nil {
			return
		}
		e.passed = append(e.passed, e.held...)
		e.held = nil
		e.sent = true
	}
	if e.last {
		e.stream.CloseWrite()
		e.sent = true
	}
}

// open opens a stream, with what is held if the carrier can take that yet.
func (e *Early) open(c session.Carrier, name string) (*session.Stream, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.wasRefused || !c.TakesEarlyBytes() {
		return c.Open(session.Request{Name: name})
	}
	st, err := c.Open(session.Request{Name: name, Data: e.held, Last: e.last})
	if err != nil {
		return nil, err
	}
	e.stream = st
	e.sent = len(e.held) > 0 || e.last
	e.passed, e.held = e.held, nil
	return st, nil
}

// join sends what is still held, and all that follows, on a stream that was accepted.
func (e *Early) join(st *session.Stream) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stream = st
	e.pass()
}

// rewind makes everything unsent again, once the peer has said that no program got it.
func (e *Early) rewind() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.held = append(e.passed, e.held...)
	e.passed = nil
	e.stream = nil
	e.sent = false
}

// refused is rewind after the peer's refusal.
func (e *Early) refused() {
	e.rewind()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.wasRefused = true
}

// withdraw stops passing bytes to a stream that was not accepted, so that another can
// be tried. It reports false, and changes nothing, if something has been sent.
func (e *Early) withdraw() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.sent {
		e.stream = nil
	}
	return !e.sent
}
