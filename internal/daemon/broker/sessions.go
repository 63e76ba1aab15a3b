package broker

import (
	"context"
	"log/slog"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// Observer returns what a session manager must tell of its sessions.
func (b *Broker) Observer() session.Observer { return observer{b} }

type observer struct{ *Broker }

func (o observer) Incoming(st *session.Stream) { o.mode.incoming(st) }

func (observer) KindOf(name string) session.Kind {
	switch {
	case strings.HasPrefix(name, "fleet/"):
		return session.BetweenDaemons
	case strings.Contains(name, "/"):
		return session.Rendezvous
	}
	return session.ToProgram
}

func (o observer) IsPaired(id string) bool { return o.trust.Knows(id) }

func (o observer) Changed(s session.Carrier, change session.Change) {
	peer := s.Peer()
	linked := change == session.Began || change == session.Resumed
	if linked {
		o.Adapters.ClearError(peer.Adapter)
	}
	record := func(message string, more ...slog.Attr) {
		o.record(o.logFor(peer.ID, ""), message, peer.ID, append(more, slog.String("adapter", peer.Adapter))...)
	}
	o.update(func() {
		switch {
		case s.Err() != nil:
			if slices.Contains(o.peers, s) {
				o.peers = without(o.peers, s)
				record("peer gone", reasonOf(s.Err()))
			}
		case change == session.Proposed:
			o.peers = append(o.peers, s)
		case change == session.Parted:
			record("peer parted")
		case linked:
			o.peers = append(without(o.peers, s), s)
			record("peer linked", slog.String("suite", peer.Suite), slog.Bool("post_quantum", peer.PostQuantum), slog.Bool("resumed", change == session.Resumed))
			if err := o.checkPostQuantum(s); err != nil {
				record("peer refused", reasonOf(err))
			}
			if o.isClone(peer) {
				o.journal.taps.LogAttrs(context.Background(), slog.LevelWarn, "clone found", slog.String("peer", peer.ID), reasonOf(errClone))
			}
		}
		if s, ok := s.(*session.Session); ok {
			o.followSession(s, change)
		}
	})
}

var errClone = fault.New(fault.Failed, "the peer has this device's own ID, so one is a clone of the other's disk; run nfcsec reset on one of them")

func (b *Broker) isClone(p session.Peer) bool {
	return p.ID == b.config.State.ID() && !p.Loopback && !b.config.Plain
}
