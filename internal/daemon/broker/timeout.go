package broker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// withTimeout starts r's wait. It returns a context that ends at r's timeout, or when r is revoked.
func (b *Broker) withTimeout(ctx context.Context, r Request) (context.Context, func()) {
	if r.Waiting != nil {
		r.Waiting()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	stopWatching := context.AfterFunc(r.pending.revoked, func() { cancel(context.Cause(r.pending.revoked)) })
	if r.Timeout == 0 {
		return ctx, func() { stopWatching(); cancel(nil) }
	}
	timer := time.AfterFunc(r.Timeout, func() {
		cancel(fault.New(fault.Timeout, cmp.Or(b.explainMissingAdapter(r), fmt.Sprintf("no peer answered within %v; %s", r.Timeout, b.explainTimeout(r)))))
	})
	return ctx, func() { timer.Stop(); stopWatching(); cancel(nil) }
}

// explainMissingAdapter is empty unless r names an adapter that is not there. That is no
// reason to refuse r at once, since the adapter may yet be plugged in.
func (b *Broker) explainMissingAdapter(r Request) string {
	if r.Adapter == "" {
		return ""
	}
	return report.MissingAdapter(r.Adapter, b.Adapters.List())
}

// explainTimeout says what stands in the way of r, and what to do about it.
func (b *Broker) explainTimeout(r Request) string {
	var obstacle string
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, s := range b.peers {
		p := s.Peer()
		id := cmp.Or(p.ID, "a peer with no identity")
		switch {
		case p.Waiting:
		case !r.wantsDevice(p.ID):
			obstacle = fmt.Sprintf("another device is touching: %s; this request is for %s", id, text.Clean(r.Peer, names.MaxLabel))
		case !r.wants(p):
			obstacle = fmt.Sprintf("%s is touching %s, and this request is for %.40q", id, p.Adapter, r.Adapter)
		case b.checkTrust(r, s) != nil:
			obstacle = fmt.Sprintf("%s is touching, but %v", id, b.checkTrust(r, s))
		default:
			return fmt.Sprintf("%s is touching, but no program there has answered; run the matching command on it", id)
		}
	}
	obstacle = cmp.Or(obstacle, "hold the devices together, and see nfcsec status on both")
	for _, a := range b.Adapters.List() {
		if a.Error != "" {
			obstacle += fmt.Sprintf("; %s reports: %s", a.Name, a.Error)
		}
	}
	return obstacle
}
