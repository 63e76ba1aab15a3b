package session

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

var (
	errLeaving  = orderlyEnd("the daemon is stopping")
	errPeerLeft = orderlyEnd("the peer's daemon stopped")
)

// An orderlyEnd is a reason to end an SCH that is no fault of the link or the peer.
type orderlyEnd string

func (e orderlyEnd) Error() string { return string(e) }
func (orderlyEnd) Unwrap() error   { return secure.ErrDone }

// A handshake is the number of one, in the order in which they began on any link.
type handshake uint64

// A Manager gives each SCH its session, new or resumed.
type Manager struct {
	observer   Observer
	mark       []byte // see markedNonce
	handshakes atomic.Uint64
	resume     atomic.Int64 // a time.Duration

	mu       sync.Mutex         // taken before any session's
	sessions []*Session         // oldest first
	offered  map[*conn]offerSet // the greetings that are not yet answered
	unheard  []unheardHandshake // oldest first
	begun    uint64             // carriers ever
}

// NewManager returns a manager whose sessions do not wait.
func NewManager(o Observer) *Manager {
	return &Manager{observer: o, mark: random(sha256.Size), offered: map[*conn]offerSet{}}
}

// markedNonce returns a greeting's nonce, given its first half. It looks random to others, and
// lets this manager tell its own greeting from that of another device with the same key.
func (m *Manager) markedNonce(half []byte) []byte {
	return slices.Concat(half, MAC(m.mark, "nonce", half))[:nonceLen]
}

// SetResume says how long a session that loses its link from now on waits for the next tap.
func (m *Manager) SetResume(d time.Duration) { m.resume.Store(int64(d)) }

// newPeer describes the peer of a new carrier. The lock must be held.
func (m *Manager) newPeer(sch secure.SCH) Peer {
	m.begun++
	p := peerOf(sch)
	p.Key = fmt.Sprintf("%s/peer%d", sch.Adapter, m.begun)
	return p
}

func peerOf(sch secure.SCH) Peer {
	return Peer{ID: hex.EncodeToString(sch.PeerKey), Suite: sch.PID.String(), Adapter: sch.Adapter, Opener: sch.Sender}
}

// propose returns the session that c will begin unless it resumes another.
func (m *Manager) propose(c *conn, t token) *Session {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := &Session{manager: m, peer: m.newPeer(c.sch), done: make(chan struct{})}
	s.origin = origin{token: t, binding: c.sch.Binding, handshake: c.handshake, name: c.sch.Name}
	s.streams = mux{carrier: s, lock: &s.mu, can: &s.peer.Can, flows: map[streamID]*flow{}}
	m.sessions = append(m.sessions, s)
	return s
}

func (m *Manager) list() []*Session {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.sessions)
}

func (m *Manager) forget(s *Session) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sessions = slices.DeleteFunc(m.sessions, func(other *Session) bool { return other == s })
}

// Leave tells the linked peers not to wait for this daemon, and returns when
// that is sent or ctx ends.
func (m *Manager) Leave(ctx context.Context) {
	sessions := m.list()
	for _, s := range sessions {
		s.mu.Lock()
		s.leaving = true
		s.streams.outbox.queue(frame{typ: frameBye}, atOnce)
		now := s.life.epoch
		s.mu.Unlock()
		s.expire(now, errLeaving) // This ends only a session that has no link.
	}
	for _, s := range sessions {
		select {
		case <-s.done:
		case <-ctx.Done():
		}
	}
}
