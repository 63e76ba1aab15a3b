package broker

import (
	"maps"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/report"
)

// Status returns what the daemon is doing, and a channel that closes when that
// may have changed in more than its byte counts.
func (b *Broker) Status() (report.Status, <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	status := report.Status{
		ID: b.config.ID, Label: b.config.Label,
		Adapters: []report.Adapter{}, Peers: []report.Peer{}, Channels: []report.Channel{},
		Services: append([]string{}, slices.Sorted(maps.Keys(b.listeners))...),
	}
	for _, name := range slices.Sorted(maps.Keys(b.adapters)) {
		a := b.adapters[name]
		entry := report.Adapter{Name: name, Role: string(a.Role), State: string(a.State)}
		if a.Err != nil {
			entry.Error = a.Err.Error()
		}
		status.Adapters = append(status.Adapters, entry)
	}
	for _, s := range b.peers {
		p := s.Peer()
		status.Peers = append(status.Peers, report.Peer{ID: p.ID, Label: p.Label, Suite: p.Suite, Adapter: p.Adapter})
	}
	for _, c := range b.channels {
		received, sent := c.stream.Counts()
		status.Channels = append(status.Channels, report.Channel{Service: c.stream.Name(), Peer: c.Peer.ID, Sent: sent, Received: received})
	}
	return status, b.changed
}
