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
	errLeaving  = quiet("the daemon is stopping")
	errPeerLeft = quiet("the peer's daemon stopped")
)

// A quiet error ends an SCH without being a fault of the adapter.
type quiet string

func (q quiet) Error() string { return string(q) }
func (quiet) Unwrap() error   { return secure.ErrDone }

// A Host hears of sessions. Its methods must not block; no lock is held.
type Host interface {
	// Changed reports a session that began, ended, lost or regained its link, or
	// learnt more of its peer.
	Changed(*Session)

	// Incoming reports a stream that the peer opened, to be accepted or reset.
	Incoming(*Stream)
}

// Settings apply from the next SCH.
type Settings struct {
	Label  string        // what this device calls itself
	Resume time.Duration // how long a session waits for the next tap
}

// A Manager gives each SCH its session, new or resumed.
type Manager struct {
	host Host

	mu       sync.Mutex // taken before any session's
	settings Settings
	sessions []*Session // oldest first
	begun    uint64     // sessions ever
}

// NewManager returns a manager that has zero settings.
func NewManager(host Host) *Manager { return &Manager{host: host} }

// Configure replaces the settings.
func (m *Manager) Configure(s Settings) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.settings = s
}

func (m *Manager) current() Settings {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.settings
}

// Start returns the protocol to run in a newly confirmed SCH.
func (m *Manager) Start(sch secure.SCH) secure.Protocol { return newConn(m, sch) }

// begin makes a session on c, or a plain one if c is nil.
func (m *Manager) begin(sch secure.SCH, c *conn, t token) *Session {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.begun++
	s := &Session{
		manager: m, plain: c == nil, lead: sch.Sender, token: t, binding: sch.Binding,
		streams: map[streamID]*Stream{}, secretTurn: make(chan struct{}, 1), ended: make(chan struct{}),
		peer: Peer{
			Key: fmt.Sprintf("%s/peer%d", sch.Adapter, m.begun), ID: hex.EncodeToString(sch.PeerKey),
			Suite: sch.PID.String(), Lead: sch.Sender,
		},
	}
	s.attach(sch, c)
	if c != nil {
		s.queue(frame{typ: frameLabel, body: []byte(m.settings.Label)})
		m.sessions = append(m.sessions, s)
	}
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
		s.mu.Unlock()
		s.endIf(func() bool { return s.conn == nil }, errLeaving)
	}
	for _, s := range sessions {
		select {
		case <-s.ended:
		case <-ctx.Done():
		}
	}
}
