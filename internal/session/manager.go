package session

import (
	"encoding/hex"

	"github.com/nfcsecd/nfcsecd/internal/carrier"
)

// A Host hears of sessions. Its methods must not block; no lock is held.
type Host interface {
	// Changed reports a session that began, ended, or learnt more of its peer.
	Changed(*Session)

	// Incoming reports a stream that the peer opened, to be accepted or reset.
	Incoming(*Stream)
}

// A Manager gives each SCH its session.
type Manager struct {
	host  Host
	label string
}

// NewManager returns a manager for the device with the given label.
func NewManager(host Host, label string) *Manager { return &Manager{host: host, label: label} }

// Start returns the protocol to run in a newly confirmed SCH.
func (m *Manager) Start(secure carrier.Secure) carrier.Protocol { return newConn(m, secure) }

func peerOf(secure carrier.Secure) Peer {
	return Peer{ID: hex.EncodeToString(secure.PeerKey), Suite: secure.PID.String(), Adapter: secure.Adapter, Lead: secure.Sender}
}
