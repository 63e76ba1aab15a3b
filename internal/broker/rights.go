package broker

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
)

// SetAuthority says who is asked about callers that have no right of their own.
func (b *Broker) SetAuthority(a access.Authority) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.authority = a
}

func (b *Broker) policy() access.Policy {
	b.mu.Lock()
	defer b.mu.Unlock()
	return access.Policy{Reserved: b.settings.Reserved, Authority: b.authority}
}

// Allow returns nil if c may do a.
func (b *Broker) Allow(ctx context.Context, c access.Caller, a access.Action) error {
	return b.policy().Allow(ctx, c, a)
}

// Admit counts one more connection of c's, until release.
func (b *Broker) Admit(c access.Caller) (release func(), err error) {
	return b.quota.Take(c, access.Clients)
}

// Monitor delivers events and PDUs until ctx ends.
func (b *Broker) Monitor(ctx context.Context, c access.Caller) (<-chan report.Event, error) {
	if err := b.Allow(ctx, c, access.Monitor); err != nil {
		return nil, err
	}
	return b.config.Monitor.Watch(ctx), nil
}
