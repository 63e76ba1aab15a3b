package session

import (
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// PlainName is the name of a plain SCH's one stream.
const PlainName = "plain"

// plainBuffer is how much waits for the program before the link is no longer read.
const plainBuffer = 256 << 10

var errPlainOverrun = errors.New("the program stopped reading, and --plain cannot ask the peer to wait")

// A plainConn is the secure.Protocol for a peer that has no session layer: each
// ENC holds bytes of one stream, which can only end in an error.
type plainConn struct {
	session   *Session
	stream    *Stream
	sch       secure.SCH
	fullSince time.Time
}

// StartPlain is Start for a peer that has no session layer.
func (m *Manager) StartPlain(sch secure.SCH) secure.Protocol {
	m.mu.Lock()
	s := m.newSession(sch)
	m.mu.Unlock()
	s.version = oldestVersion // It confirms nothing.
	s.useSCH(sch)
	c := &plainConn{session: s, stream: s.addStream(0, PlainName), sch: sch}
	c.stream.accepted = true
	m.observer.Changed(s, Began)
	m.observer.Incoming(c.stream)
	return c
}

func (c *plainConn) Wake() <-chan struct{} { return c.session.wake }
func (c *plainConn) Close(reason error)    { c.session.end(reason) }

func (c *plainConn) Full() bool {
	defer c.stream.lock()()
	c.dropFrames()
	if len(c.stream.in) < plainBuffer {
		c.fullSince = time.Time{}
	} else if c.fullSince.IsZero() {
		c.fullSince = time.Now()
	}
	return !c.fullSince.IsZero()
}

// dropFrames discards what the stream has queued for a peer with a session layer.
// The session's lock must be held.
func (c *plainConn) dropFrames() {
	s := c.session
	s.control, s.deferredCredit, s.ready, c.stream.scheduled = nil, nil, nil, false
	c.stream.room = 0 // Credit is then never deferred, so reading wakes this conn.
}

func (c *plainConn) Deadline() time.Time {
	if !c.Full() {
		return time.Time{}
	}
	return c.fullSince.Add(secure.SilenceLimit)
}

func (c *plainConn) Receive(_ time.Time, packet []byte) error {
	st := c.stream
	defer st.lock()()
	if !st.stopped {
		st.in = append(st.in, packet...)
		st.changed.Broadcast()
	}
	return nil
}

func (c *plainConn) Next(now time.Time, _ bool) ([]byte, error) {
	if c.Full() && !now.Before(c.Deadline()) {
		return nil, errPlainOverrun
	}
	st := c.stream
	defer st.lock()()
	defer st.afterChange()
	if n := min(len(st.out), c.sch.FrameData); n > 0 {
		if c.sch.Unsendable.Has(n) {
			n--
		}
		packet := st.out[:n:n]
		st.out = st.out[n:]
		return packet, nil
	}
	st.finConfirmed = st.closing
	if st.err != nil || st.stopped && st.closing {
		return nil, secure.ErrDone
	}
	return nil, nil
}
