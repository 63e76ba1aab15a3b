package broker

import (
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// Observer returns what a session manager must tell of its sessions.
func (b *Broker) Observer() session.Observer { return observer{b} }

type observer struct{ *Broker }

func (o observer) Incoming(st *session.Stream) { o.mode.incoming(st) }

func (o observer) IsPaired(id string) bool { return o.trust.Knows(id) }

func (o observer) Changed(s session.Carrier, change session.Change) {
	peer := s.Peer()
	if change == session.Began || change == session.Resumed {
		o.Adapters.ClearError(peer.Adapter)
	}
	o.update(func() {
		switch {
		case s.Err() != nil:
			if slices.Contains(o.peers, s) {
				o.peers = without(o.peers, s)
				o.log.Info("peer gone", "adapter", peer.Adapter, "peer", peer.ID, "reason", s.Err())
			}
		case change == session.Parted:
			o.log.Info("peer parted", "adapter", peer.Adapter, "peer", peer.ID)
		case change == session.Began, change == session.Resumed:
			o.introduce(s, Request{})
			o.peers = append(without(o.peers, s), s)
			o.log.Info("peer linked", "adapter", peer.Adapter, "peer", peer.ID, "suite", peer.Suite, "resumed", change == session.Resumed)
		}
	})
}
