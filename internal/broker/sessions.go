package broker

import (
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// sessionHost is the broker as a session.Host.
type sessionHost Broker

func (h *sessionHost) Changed(s *session.Session) {
	b := (*Broker)(h)
	b.update(func() {
		peer, known := s.Peer(), slices.Contains(b.peers, s)
		switch err := s.Err(); {
		case err != nil && known:
			b.peers = without(b.peers, s)
			b.log.Info("peer gone", "adapter", peer.Adapter, "peer", peer.ID, "reason", err)
		case err == nil && !known:
			b.peers = append(b.peers, s)
			b.clearError(peer.Adapter)
			b.log.Info("peer linked", "adapter", peer.Adapter, "peer", peer.ID, "suite", peer.Suite)
		}
	})
}

func (h *sessionHost) Incoming(st *session.Stream) {
	if b := (*Broker)(h); b.config.Plain || strings.Contains(st.Name(), "/") {
		b.keep(st)
	} else {
		go b.route(st)
	}
}
