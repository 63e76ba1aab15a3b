package session

import (
	"encoding/hex"
	"fmt"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/carrier"
)

// A Host hears of sessions. Its methods must not block; no lock is held.
type Host interface {
	// Changed reports a session that began, ended, or learnt more of its peer.
	Changed(*Session)

	// Incoming reports a stream that the peer opened, to be accepted or reset.
	Incoming(*Stream)
}

// Settings apply from the next SCH.
type Settings struct {
	Label string // what this device calls itself
}

// A Manager gives each SCH its session.
type Manager struct {
	host Host

	mu       sync.Mutex
	settings Settings
	begun    uint64 // sessions ever
}

// NewManager returns a manager that has zero settings.
func NewManager(host Host) *Manager { return &Manager{host: host} }

// Configure replaces the settings.
func (m *Manager) Configure(s Settings) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.settings = s
}

// Start returns the protocol to run in a newly confirmed SCH.
func (m *Manager) Start(secure carrier.Secure) carrier.Protocol { return newConn(m, secure) }

// begin makes a session. The lock must be held.
func (m *Manager) begin(secure carrier.Secure) *Session {
	m.begun++
	return &Session{
		host: m.host, secrets: secure.Secrets, streams: map[streamID]*Stream{},
		wake: make(chan struct{}, 1), secretTurn: make(chan struct{}, 1),
		peer: Peer{
			Key: fmt.Sprintf("%s/peer%d", secure.Adapter, m.begun), ID: hex.EncodeToString(secure.PeerKey),
			Suite: secure.PID.String(), Adapter: secure.Adapter, Lead: secure.Sender,
		},
	}
}
