package broker

import (
	"maps"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// Status returns what the daemon is doing, and a channel that closes when that
// may have changed in more than its byte counts.
func (b *Broker) Status() (report.Status, <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	status := report.Status{
		ID: b.config.ID, Label: b.settings.Label,
		Adapters: []report.Adapter{}, Peers: []report.Peer{}, Channels: []report.Channel{},
		Services: append([]string{}, slices.Sorted(maps.Keys(b.listeners))...),
		Ended:    append([]report.Channel{}, b.ended...),
	}
	for _, name := range slices.Sorted(maps.Keys(b.adapters)) {
		a, orders := b.adapters[name], b.ordersFor(name)
		entry := report.Adapter{Name: name, Role: string(orders.Role), State: string(a.State), Powered: !orders.Off, Hardware: a.Hardware}
		if a.Err != nil {
			entry.Error = a.Err.Error()
		}
		status.Adapters = append(status.Adapters, entry)
	}
	for _, s := range b.peers {
		p := b.describe(s)
		entry := report.Peer{Key: p.Key, ID: p.ID, Label: p.Label, Suite: p.Suite, Adapter: p.Adapter, Paired: p.Paired, State: report.Linked}
		if p.Waiting {
			entry.State = report.Waiting
		}
		// A session with no channels waits only in case the peer has some left.
		if !p.Waiting || slices.ContainsFunc(b.channels, func(c *Channel) bool { return c.stream.Session() == s }) {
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
	state := report.Open
	if c.stream.Session().Peer().Waiting {
		state = report.Waiting
	}
	return report.Channel{Key: c.Key, Service: c.stream.Name(), Peer: c.Peer.ID, State: state, Sent: sent, Received: received}
}
