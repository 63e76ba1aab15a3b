package broker

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// Status returns what the daemon is doing, and a channel that closes when that
// may have changed in more than its byte counts.
func (b *Broker) Status() (report.Status, <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	settings := b.settings.Load()
	status := report.Status{
		ID: b.config.State.ID(), Label: settings.Label, Transports: b.config.Transports,
		TrustChanges: b.trustChanges, RequirePaired: settings.RequirePaired, Resume: settings.Resume.Seconds(), Problems: append([]string{}, b.config.State.Problems()...),
		Adapters: b.Adapters.List(), Peers: []report.Peer{}, Channels: []report.Channel{},
		Services: append([]string{}, slices.Sorted(maps.Keys(b.listeners))...),
		Ended:    append([]report.Channel{}, b.ended...),
	}
	for _, s := range b.peers {
		p := b.describe(s)
		entry := report.Peer{Key: p.Key, ID: p.ID, Label: p.Label, Suite: p.Suite, Adapter: p.Adapter, Paired: p.Paired, PostQuantum: p.PostQuantum, Claimed: !p.Paired, Allow: string(p.Allow), WantsToPair: b.wantsToPair(s), State: report.Linked}
		if b.isClone(p.Peer) && !slices.Contains(status.Problems, errClone.Error()) {
			status.Problems = append(status.Problems, errClone.Error())
		}
		if p.Waiting {
			entry.State = report.Waiting
		}
		// Hide a waiting session that nothing here uses. It waits only because the peer
		// may still have channels. A request without a channel goes on over any other link.
		touching := p.ID != "" && slices.ContainsFunc(b.peers, func(c session.Carrier) bool { q := c.Peer(); return !q.Waiting && q.Alike(p.Peer) })
		// Hide also a peer that would show as a stranger only until its certificate has come.
		if !p.Waiting && !p.Proposed && (p.Paired || !b.awaitsCertificate(s)) || p.Waiting && !touching && s.(*session.Session).AwaitsAnswer() || slices.ContainsFunc(b.channels, func(c *Channel) bool { return c.stream.Carrier() == s }) {
			status.Peers = append(status.Peers, entry)
		}
	}
	for _, c := range b.channels {
		status.Channels = append(status.Channels, c.report())
	}
	return status, b.changed
}

func (c *Channel) report() report.Channel {
	received, sent := c.stream.Counts()
	arrived, delivered := c.stream.Progress()
	if met := c.Service() != c.stream.Name(); met && c.stream.Local() { // goAhead is not the program's.
		sent, arrived, delivered = sent-1, max(arrived, 1)-1, max(delivered, 1)-1
	} else if met {
		received--
	}
	state := report.Open
	if c.stream.Carrier().Peer().Waiting {
		state = report.Waiting
	}
	r := report.Channel{Key: c.Key, Service: c.Service(), Peer: c.Peer.ID, State: state, Sent: sent, Arrived: arrived, Delivered: delivered, Received: received}
	// A channel that has broken stays open while its program reads what had arrived.
	if cause := cmp.Or(context.Cause(c.life), context.Cause(c.stream.Writable())); cause != nil {
		r.Reason = cause.Error()
	}
	return r
}

// Monitor delivers events and PDUs until ctx ends.
func (b *Broker) Monitor(ctx context.Context, c access.Caller) (<-chan report.Event, error) {
	if err := b.Rights.Allow(ctx, c, access.Monitor); err != nil {
		return nil, err
	}
	return b.config.Monitor.Watch(ctx), nil
}
