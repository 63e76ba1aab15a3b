package broker

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

// SetPowered switches an adapter on or off until the daemon restarts.
func (b *Broker) SetPowered(ctx context.Context, c access.Caller, adapter string, on bool) error {
	if err := b.Rights.Allow(ctx, c, access.Manage); err != nil {
		return err
	}
	b.Adapters.Override(adapter, func(s *link.AdapterSettings) { s.Off = !on })
	return nil
}

// SetRole changes an adapter's role until the daemon restarts.
func (b *Broker) SetRole(ctx context.Context, c access.Caller, adapter, name string) error {
	if err := b.Rights.Allow(ctx, c, access.Manage); err != nil {
		return err
	}
	if err := b.Adapters.SetRole(adapter, name); err != nil {
		return fault.New(fault.BadRequest, err.Error())
	}
	return nil
}
