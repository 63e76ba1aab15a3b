package session

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"sync"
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

// A Change is something that has happened to a session.
type Change uint8

// The changes.
const (
	Began    Change = iota
	Labelled        // the peer has said what it calls itself
	Parted          // the link is lost, and the session waits for the next tap
	Resumed
	Ended
)

// An Observer is told of sessions. Its methods are called with no lock held, and
// must not block. A session may have changed again by the time of the call.
type Observer interface {
	Changed(*Session, Change)

	// Incoming reports a stream that the peer opened, to be accepted or reset.
	Incoming(*Stream)

	// IsPaired reports whether the peer with this ID is trusted. Unlike the other
	// methods it is called with locks held, and so must take none.
	IsPaired(id string) bool
}

// Settings apply from the next SCH.
type Settings struct {
	Resume time.Duration // how long a session waits for the next tap
}

// A Manager gives each SCH its session, new or resumed.
type Manager struct {
	observer Observer

	mu       sync.Mutex // taken before any session's
	settings Settings
	sessions []*Session // oldest first
	begun    uint64     // sessions ever
}

// NewManager returns a manager that has zero settings.
func NewManager(o Observer) *Manager { return &Manager{observer: o} }

// Configure replaces the settings.
func (m *Manager) Configure(s Settings) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.settings = s
}

func (m *Manager) currentSettings() Settings {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.settings
}

// Start returns the protocol to run in a newly confirmed SCH.
func (m *Manager) Start(sch secure.SCH) secure.Protocol { return newConn(m, sch) }

// newSession returns a linked session. The manager's lock must be held.
func (m *Manager) newSession(sch secure.SCH) *Session {
	m.begun++
	return &Session{
		manager: m, binding: sch.Binding,
		streams: map[streamID]*Stream{}, oneSSE: make(chan struct{}, 1), done: make(chan struct{}),
		peer: Peer{
			Key: fmt.Sprintf("%s/peer%d", sch.Adapter, m.begun), ID: hex.EncodeToString(sch.PeerKey),
			Suite: sch.PID.String(), Opener: sch.Sender,
		},
	}
}

// begin gives c a new session. Without an answer from the peer, theirs is zero.
func (m *Manager) begin(c *conn, theirs greeting) *Session {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.newSession(c.sch)
	s.token, s.version, s.knownToPeer = c.newToken(theirs), min(version, theirs.version), c.greetedEarly
	c.attach(s)
	m.sessions = append(m.sessions, s)
	return s
}

func (m *Manager) forget(s *Session) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sessions = slices.DeleteFunc(m.sessions, func(other *Session) bool { return other == s })
}

// Leave tells the linked peers not to wait for this daemon, and returns when
// that is sent or ctx ends.
func (m *Manager) Leave(ctx context.Context) {
	m.mu.Lock()
	sessions := slices.Clone(m.sessions)
	m.mu.Unlock()
	for _, s := range sessions {
		s.mu.Lock()
		s.leaving = true
		s.queue(frame{typ: frameBye})
		now := s.life.epoch
		s.mu.Unlock()
		s.finish(expire, now, errLeaving) // This ends only a session that has no link.
	}
	for _, s := range sessions {
		select {
		case <-s.done:
		case <-ctx.Done():
		}
	}
}
