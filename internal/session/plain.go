package session

import (
	"bytes"
	"errors"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// PlainName is the name of a Plain's one stream.
const PlainName = "plain"

// plainBuffer is how much waits for the program before the link is no longer read.
const plainBuffer = 256 << 10

var (
	errPlainOverrun = errors.New("the program stopped reading, and --plain cannot ask the peer to wait")
	errPlainOpen    = errors.New("a peer with no session layer has only one stream")
)

// A Plain is the carrier for a peer that has no session layer. Each ENC holds bytes of
// one stream, which can only end in an error. It lasts as long as its SCH.
type Plain struct {
	noFrames
	manager *Manager
	sch     secure.SCH
	peer    Peer
	stream  *Stream
	wake    chan struct{}

	mu        sync.Mutex // also guards the stream
	err       error
	fullSince time.Time
}

// Peer implements Carrier.
func (p *Plain) Peer() Peer { return p.peer }

// Err implements Carrier.
func (p *Plain) Err() error {
	defer p.stream.lock()()
	return p.err
}

// Open implements Carrier. It always fails, since the one stream comes as an incoming one.
func (*Plain) Open(Request) (*Stream, error) { return nil, errPlainOpen }

// KeepOn implements Carrier. A Plain never leaves its adapter.
func (*Plain) KeepOn(_ string, start func() (*Stream, error)) (*Stream, error) { return start() }

// Binding implements Carrier.
func (p *Plain) Binding() []byte { return p.sch.Binding }

// Secrets implements Carrier. A Plain has no next SCH.
func (p *Plain) Secrets() (*secure.Secrets, <-chan struct{}) { return p.sch.Secrets, nil }

// Compare implements Carrier.
func (p *Plain) Compare(other Carrier) int { return bytes.Compare(p.order(), other.order()) }

func (p *Plain) order() []byte { return p.sch.Binding }

// noFrames is the part of Carrier that takes the frames of a session, for a peer that has none.
type noFrames struct{}

func (noFrames) TakesEarlyBytes() bool                       { return false }
func (noFrames) AwaitsAnswer() bool                          { return false }
func (noFrames) CanReplace(Carrier) bool                     { return false }
func (noFrames) SendLabel(string)                            {}
func (noFrames) SendSummary([]byte)                          {}
func (noFrames) PeerSummary() []byte                         { return nil }
func (noFrames) NeedPairKey()                                {}
func (noFrames) WithPairKey(sse secure.Secret) secure.Secret { return sse }

// A plainConn is a Plain as the secure layer sees it.
type plainConn struct{ *Plain }

// OpenPlain is Open for a peer that has no session layer.
func (m *Manager) OpenPlain() secure.Opening {
	return plainConn{&Plain{manager: m, wake: make(chan struct{}, 1)}}
}

func (plainConn) Greet(secure.SCH) []byte { return nil }
func (plainConn) Interrupted(secure.Name) {}
func (c plainConn) Wake() <-chan struct{} { return c.wake }
func (c plainConn) ExpectsReply() bool    { return false }

func (c plainConn) Start(sch secure.SCH, _ bool) (secure.Protocol, error) {
	c.manager.mu.Lock()
	c.sch, c.peer = sch, c.manager.newPeer(sch)
	c.manager.mu.Unlock()
	c.stream = newStream(c.Plain, &c.mu, PlainName, false, c.react)
	c.stream.acceptance = accepted
	c.manager.observer.Changed(c.Plain, Began)
	c.manager.observer.Incoming(c.stream)
	return c, nil
}

func (c plainConn) react() {
	st := c.stream
	st.over = st.err != nil || st.in.abandoned && st.out.done()
	signal(c.wake)
}

func (c plainConn) Close(reason error) {
	c.mu.Lock()
	c.err = reason
	if !c.stream.over {
		c.stream.fail(reason)
	}
	c.mu.Unlock()
	c.manager.observer.Changed(c.Plain, Ended)
}

func (c plainConn) Full() bool {
	defer c.stream.lock()()
	if len(c.stream.in.unread) < plainBuffer {
		c.fullSince = time.Time{}
	} else if c.fullSince.IsZero() {
		c.fullSince = time.Now()
	}
	return !c.fullSince.IsZero()
}

func (c plainConn) Deadline() time.Time {
	if !c.Full() {
		return time.Time{}
	}
	return c.fullSince.Add(secure.SilenceLimit)
}

func (c plainConn) Receive(_ time.Time, packet []byte) error {
	st := c.stream
	defer st.lock()()
	st.in.add(packet)
	st.changed.Broadcast()
	return nil
}

func (c plainConn) Next(now time.Time, _ bool) ([]byte, error) {
	if c.Full() && !now.Before(c.Deadline()) {
		return nil, errPlainOverrun
	}
	st := c.stream
	defer st.lock()()
	if n := min(len(st.out.unsent), c.sch.FrameData); n > 0 {
		if c.sch.Unsendable.Has(n) {
			n--
		}
		packet := st.out.unsent[:n:n]
		st.out.unsent = st.out.unsent[n:]
		st.changed.Broadcast()
		return packet, nil
	}
	if st.out.end == endQueued {
		st.out.end = endConfirmed
		st.afterChange()
	}
	if st.over {
		return nil, secure.ErrDone
	}
	return nil, nil
}
