package node

import (
	"log/slog"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// Observer returns what a session manager must tell of its sessions.
func (n *Node) Observer() session.Observer { return observer{n} }

type observer struct{ node *Node }

func (o observer) Incoming(st *session.Stream)   { o.node.incoming(st) }
func (observer) KindOf(name string) session.Kind { return kindOf(name) }
func (o observer) IsPaired(id string) bool       { return o.node.Known().Trusts(id) }
func (o observer) Summary(id string) []byte      { return o.node.fleets.Summary(id) }
func (o observer) OwnID() string                 { return o.node.OwnID() }

func (o observer) PairKey(id string) (_ *hybrid.Key, wanted bool) {
	return o.node.config.PairKeys.Use(id), o.node.Known().NeedsPairKey(id)
}

func (o observer) KeepPairKey(id string, key hybrid.Key) {
	o.node.config.PairKeys.Put(id, key, o.IsPaired(id))
	go o.node.savePairKeys()
}

func (o observer) Expects(c session.Carrier) bool {
	o.node.mu.Lock()
	defer o.node.mu.Unlock()
	for r := range o.node.requests {
		if r.isAboutToTake(c) {
			return true
		}
	}
	return false
}

func (o observer) Changed(c session.Carrier, change session.Change) {
	n, peer := o.node, c.Peer()
	linked := change == session.Began || change == session.Resumed
	if linked {
		n.Adapters.ClearError(peer.Adapter)
	}
	n.update(func() {
		switch {
		case c.Err() != nil:
			if slices.Contains(n.peers, c) {
				n.peers = without(n.peers, c)
				o.record(peer, "peer gone", journal.Reason(c.Err()))
			}
		case change == session.Proposed:
			n.peers = append(n.peers, c)
		case change == session.Parted:
			o.record(peer, "peer parted")
		case linked:
			n.peers = append(without(n.peers, c), c)
			o.recordLink(peer, change)
		}
		hasNewSummary := n.fleets.Follow(c, change)
		if hasNewSummary || c.Err() != nil { // A request may have waited for this session's certificate.
			n.gate.recheck()
		}
	})
}

func (o observer) recordLink(peer session.Peer, change session.Change) {
	o.record(peer, "peer linked", slog.String("suite", peer.Suite),
		slog.Bool("post_quantum", peer.PostQuantum), slog.Bool("resumed", change == session.Resumed))
	applicant := trust.Applicant{ID: peer.ID, Stage: trust.Settled, CanHavePairKey: peer.CanHavePairKey()}
	_, refusal := trust.Decide(o.node.Known(), applicant, trust.Anyone(trust.Pair, ""))
	if refusal != nil { // Not even a pairing is open to this peer.
		o.record(peer, "peer refused", journal.Reason(refusal))
	}
	if o.node.isClone(peer) {
		o.node.Journal.StrangersTaps.Warn("clone found", slog.String("peer", peer.ID), journal.Reason(errClone))
	}
}

func (o observer) record(peer session.Peer, message string, more ...slog.Attr) {
	section := o.node.Journal.StrangersTaps
	if o.IsPaired(peer.ID) {
		section = o.node.Journal.Main
	}
	section.Record(message, peer.ID, append(more, slog.String("adapter", peer.Adapter))...)
}
