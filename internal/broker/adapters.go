package broker

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// Report implements link.Host. The same failure is logged once.
func (b *Broker) Report(s link.Status) {
	b.update(func() {
		old := b.adapters[s.Adapter]
		switch {
		case s.Err == nil && old.State == link.Blocked: // What ailed it is over.
		case s.Err == nil, errors.Is(s.Err, link.ErrLost):
			s.Err = old.Err
		case old.Err == nil || old.Err.Error() != s.Err.Error():
			b.log.Warn("adapter problem", "adapter", s.Adapter, "error", s.Err)
		}
		if s.State != old.State {
			b.log.Debug("adapter state", "adapter", s.Adapter, "state", s.State)
		}
		b.adapters[s.Adapter] = s
	})
}

func (b *Broker) clearError(adapter string) {
	if status, ok := b.adapters[adapter]; ok {
		status.Err = nil
		b.adapters[adapter] = status
	}
}

// Forget implements link.Host.
func (b *Broker) Forget(adapter string) {
	b.update(func() { delete(b.adapters, adapter) })
}

// Serve implements link.Host.
func (b *Broker) Serve(ctx context.Context, l link.Link) error {
	adapter := l.Info().Adapter
	loop := "the link on " + adapter
	defer b.Alive(loop, 0)
	start := b.sessions.Start
	if b.config.Plain {
		start = b.sessions.StartPlain
	}
	return secure.Run(ctx, b.config.Monitor.Tap(l), secure.Config{
		Suites: b.current().Suites, Plain: b.config.Plain, Start: start,
		Alive: func(within time.Duration) { b.Alive(loop, within) },
		Failed: func(err error) {
			b.mu.Lock()
			status := b.adapters[adapter]
			b.mu.Unlock()
			status.Err = err
			b.Report(status)
		},
	})
}

// Alive implements link.Host.
func (b *Broker) Alive(loop string, within time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.due[loop] = time.Now().Add(within); within == 0 {
		delete(b.due, loop)
	}
}

// Stalled names the loops that have broken their promise to Alive. If the broker
// itself is stuck, it does not return.
func (b *Broker) Stalled() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(b.due)), func(loop string) bool { return time.Now().Before(b.due[loop]) })
}

// Orders implements link.Host.
func (b *Broker) Orders(adapter string) (link.Orders, <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ordersFor(adapter), b.reordered
}

func (b *Broker) ordersFor(adapter string) link.Orders {
	orders := b.orders[adapter]
	if orders.Role == "" {
		orders.Role = b.settings.Role
	}
	return orders
}

// reorder wakes the transports. The lock must be held.
func (b *Broker) reorder() {
	close(b.reordered)
	b.reordered = make(chan struct{})
}

// SetPowered switches an adapter on or off until the daemon restarts.
func (b *Broker) SetPowered(ctx context.Context, c access.Caller, adapter string, on bool) error {
	return b.order(ctx, c, adapter, func(o *link.Orders) error { o.Off = !on; return nil })
}

// SetRole changes an adapter's role until the daemon restarts.
func (b *Broker) SetRole(ctx context.Context, c access.Caller, adapter, name string) error {
	return b.order(ctx, c, adapter, func(o *link.Orders) error {
		role, err := link.ParseRole(name)
		if err != nil {
			return fault.New(fault.BadRequest, err.Error())
		}
		if b.config.FixedRole && role != b.settings.Role {
			return fault.New(fault.BadRequest, "this transport cannot change its role; restart the daemon with another")
		}
		o.Role = role
		return nil
	})
}

func (b *Broker) order(ctx context.Context, c access.Caller, adapter string, change func(*link.Orders) error) error {
	err := b.Allow(ctx, c, access.Manage)
	if err != nil {
		return err
	}
	b.update(func() {
		orders := b.orders[adapter]
		if err = change(&orders); err == nil {
			b.orders[adapter] = orders
			b.reorder()
		}
	})
	return err
}
