// Package broker is the node as local users see it. It checks each caller's rights and quotas,
// makes and records their changes of trust, and joins channels to their sockets. The fronts, which
// are the socket and D-Bus, only translate.
package broker

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/monitor"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// Config is what a broker keeps for life.
type Config struct {
	State      *store.State
	Plain      bool     // there is no session layer on the wire
	Transports []string // for the status
	Log        *slog.Logger
	Monitor    *monitor.Hub
}

// Settings may change while a broker runs.
type Settings struct {
	Label              string
	Role               link.Role
	Reserved           access.Reserved
	RequirePaired      bool
	RequirePostQuantum bool
	Resume             time.Duration // how long a session waits for the next tap
}

// A Broker serves the requests of every front.
type Broker struct {
	Adapters *link.Adapters
	Rights   access.Rights
	// DropPeers must end every session and link. It is called once the identity has changed.
	DropPeers func()

	config   Config
	state    *store.State
	node     *node.Node
	settings atomic.Pointer[Settings]
}

// New returns a broker with no adapters. Call Configure before anything else.
func New(c Config) *Broker {
	n := node.New(node.Config{Memory: c.State, Fleets: c.State.Fleets, PairKeys: c.State.PairKeys, Plain: c.Plain, Log: c.Log})
	return &Broker{Adapters: n.Adapters, config: c, state: c.State, node: n}
}

// Observer returns what a session manager must tell of its sessions.
func (b *Broker) Observer() session.Observer { return b.node.Observer() }

// Configure replaces the settings.
func (b *Broker) Configure(s Settings) {
	b.settings.Store(&s)
	b.Adapters.SetDefaultRole(s.Role)
	rules := trust.Rules{AdmitStrangers: !s.RequirePaired, AdmitClassical: !s.RequirePostQuantum}
	b.node.Configure(node.Settings{Label: s.Label, Rules: rules})
}

// Status returns what the daemon is doing, and a channel that closes when that may have changed
// in more than its byte counts. It is for the daemon itself; a caller gets it through WatchStatus.
func (b *Broker) Status() (report.Status, <-chan struct{}) {
	status, changed := b.node.Status()
	status.Warnings = certificateWarnings(b.state.Known())
	status.Transports = b.config.Transports
	status.Resume = b.settings.Load().Resume.Seconds()
	return status, changed
}

// WatchStatus calls show with the status, now and after each change, until show returns false or ctx ends.
func (b *Broker) WatchStatus(ctx context.Context, c access.Caller, show func(report.Status) bool) error {
	if err := b.Rights.Allow(ctx, c, access.Use); err != nil {
		return err
	}
	for {
		status, changed := b.Status()
		if !show(status) {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Monitor delivers events and PDUs until ctx ends.
func (b *Broker) Monitor(ctx context.Context, c access.Caller) (<-chan report.Event, error) {
	if err := b.Rights.Allow(ctx, c, access.Monitor); err != nil {
		return nil, err
	}
	return b.config.Monitor.Watch(ctx), nil
}
