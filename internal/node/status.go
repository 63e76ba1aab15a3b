package node

import (
	"context"
	"maps"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// Status returns what the node is doing, and a channel that closes when that
// may have changed in more than its byte counts.
func (n *Node) Status() (report.Status, <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	settings := n.settings.Load()
	status := report.Status{
		ID:            n.OwnID(),
		Label:         settings.Label,
		RequirePaired: !settings.Rules.AdmitStrangers,
		TrustChanges:  n.gate.changes,
		Problems:      append([]string{}, n.config.Memory.Problems()...),
		Adapters:      n.Adapters.List(),
		Services:      append([]string{}, slices.Sorted(maps.Keys(n.names.listeners))...),
		Peers:         []report.Peer{},
		Channels:      []report.Channel{},
		Ended:         append([]report.Channel{}, n.ended...),
	}
	for _, c := range n.peers {
		refusal := n.gate.check(c, trust.Anyone(trust.Notice, ""))
		if n.isShown(c, refusal) {
			status.Peers = append(status.Peers, n.reportPeer(c, refusal))
		}
	}
	if slices.ContainsFunc(n.peers, func(c session.Carrier) bool { return n.isClone(c.Peer()) }) {
		status.Problems = append(status.Problems, errClone.Error())
	}
	for _, c := range n.channels {
		status.Channels = append(status.Channels, c.report())
	}
	return status, n.changed
}

// describe says who a peer is to this device, whatever the peer may have.
func (n *Node) describe(c session.Carrier) Partner {
	p := Partner{Peer: c.Peer()}
	standing := n.Known().Standing(p.ID)
	if standing.Trusted() {
		p.Paired, p.Label, p.Allow = true, standing.Label, standing.Allow
	}
	return p
}

// isShown reports whether the status lists a carrier, given the gate's answer on noticing its peer.
// The lock must be held.
func (n *Node) isShown(c session.Carrier, refusal error) bool {
	if slices.ContainsFunc(n.channels, func(channel *Channel) bool { return channel.lease.stream.Carrier() == c }) {
		return true
	}
	peer := n.describe(c)
	if !peer.Waiting {
		// A peer whose certificate is on its way would show as a stranger until then.
		return !peer.Proposed && (peer.Paired || !isTooEarly(refusal))
	}
	// A waiting session that nothing here uses waits only because the peer may still have channels.
	// A request that has no channel yet goes on over any other link to the peer.
	isLinkToPeer := func(other session.Carrier) bool { return !other.Peer().Waiting && other.Peer().Alike(peer.Peer) }
	touchesElsewhere := peer.ID != "" && slices.ContainsFunc(n.peers, isLinkToPeer)
	return c.AwaitsAnswer() && !touchesElsewhere
}

// reportPeer is called with the lock held.
func (n *Node) reportPeer(c session.Carrier, refusal error) report.Peer {
	p := n.describe(c)
	state := report.Linked
	if p.Waiting {
		state = report.Waiting
	}
	return report.Peer{
		Key: p.Key, ID: p.ID, Suite: p.Suite, Adapter: p.Adapter, PostQuantum: p.PostQuantum, State: state,
		Label: p.Label, Claimed: !p.Paired, Paired: p.Paired, Allow: string(p.Allow),
		Admitted:    refusal == nil || p.Paired && isTooEarly(refusal),
		WantsToPair: n.wantsToPair(c),
	}
}

func (c *Channel) report() report.Channel {
	st := c.lease.stream
	r := report.Channel{Key: c.Key, Service: c.Service(), Peer: c.Peer.ID, State: report.Open}
	r.Received, r.Sent = st.Counts()
	r.Arrived, r.Delivered = st.Progress()
	hasGoAhead := c.Service() != st.Name() // That byte is not the program's.
	switch {
	case hasGoAhead && st.Local():
		r.Sent--
		r.Arrived = max(r.Arrived, 1) - 1
		r.Delivered = max(r.Delivered, 1) - 1
	case hasGoAhead:
		r.Received--
	}
	if st.Carrier().Peer().Waiting {
		r.State = report.Waiting
	}
	// A channel that has broken stays open while its program reads what had arrived.
	cause := context.Cause(c.lease.life)
	if cause == nil {
		cause = context.Cause(st.Writable())
	}
	setReason(&r, cause)
	return r
}

// setReason says why a channel broke. The cause is nil if the channel has not broken.
func setReason(r *report.Channel, cause error) {
	r.Reason, r.Advice = "", ""
	if cause != nil {
		f := fault.From(cause)
		r.Reason, r.Advice = f.Error(), string(f.Advice)
	}
}
