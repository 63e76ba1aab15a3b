package broker

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// leaveTimeout bounds the goodbye to the peers when the daemon stops.
const leaveTimeout = time.Second

// Leave tells the linked peers that this daemon is stopping.
func (b *Broker) Leave() {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	b.sessions.Leave(ctx)
}

// sessionHost is the broker as a session.Host.
type sessionHost Broker

func (h *sessionHost) Changed(s *session.Session) {
	b := (*Broker)(h)
	b.update(func() {
		peer, known := s.Peer(), slices.Contains(b.peers, s)
		switch err := s.Err(); {
		case err != nil:
			if b.peers = without(b.peers, s); known {
				b.log.Info("peer gone", "adapter", peer.Adapter, "peer", peer.ID, "reason", err)
			}
			delete(b.parted, s)
		case peer.Waiting && known && !b.parted[s]:
			b.parted[s] = true
			b.log.Info("peer parted", "adapter", peer.Adapter, "peer", peer.ID)
		case !known || !peer.Waiting && b.parted[s]:
			b.peers = append(without(b.peers, s), s)
			delete(b.parted, s)
			b.clearError(peer.Adapter)
			b.log.Info("peer linked", "adapter", peer.Adapter, "peer", peer.ID, "suite", peer.Suite, "resumed", known)
		}
	})
}

func (h *sessionHost) Incoming(st *session.Stream) {
	b := (*Broker)(h)
	switch name := st.Name(); {
	case b.config.Plain, name == pairingName:
		b.keep(st)
	case b.admit(Request{}, st.Session()) != nil:
		st.Reset(session.NotPaired)
	case strings.HasPrefix(name, secretPrefix):
		b.keep(st)
	default:
		go b.route(st)
	}
}
