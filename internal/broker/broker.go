// Package broker matches programs with peers. It holds the service names, waits
// for taps and decides what is allowed; the socket server only translates.
package broker

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/carrier"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// Config configures a broker.
type Config struct {
	ID, Label string
	Suites    []nfcsec.Suite
	Plain     bool
	Log       *slog.Logger
}

// A Broker is the link.Host of every transport and the back end of every front.
type Broker struct {
	config   Config
	log      *slog.Logger
	sessions *session.Manager

	mu        sync.Mutex
	changed   chan struct{} // closed and replaced when anything below changes
	adapters  map[string]link.Status
	peers     []*session.Session // oldest first
	listeners map[string]*Listener
	channels  []*Channel
	meetings  map[meeting]bool
	unclaimed []*session.Stream
}

// New returns a broker with no adapters.
func New(c Config) *Broker {
	b := &Broker{
		config: c, log: c.Log, changed: make(chan struct{}),
		adapters: map[string]link.Status{}, listeners: map[string]*Listener{}, meetings: map[meeting]bool{},
	}
	b.sessions = session.NewManager((*sessionHost)(b), c.Label)
	return b
}

// update makes a change under the lock and wakes whoever waits for one.
func (b *Broker) update(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
	close(b.changed)
	b.changed = make(chan struct{})
}

// await calls done under the lock, now and after each change, until it is true.
func (b *Broker) await(ctx context.Context, done func() bool) error {
	for {
		b.mu.Lock()
		ok, changed := done(), b.changed
		b.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Report implements link.Host. The same failure is logged once.
func (b *Broker) Report(s link.Status) {
	b.update(func() {
		old := b.adapters[s.Adapter]
		switch {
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

// Forget implements link.Host.
func (b *Broker) Forget(adapter string) {
	b.update(func() { delete(b.adapters, adapter) })
}

// Serve implements link.Host.
func (b *Broker) Serve(ctx context.Context, l link.Link) error {
	start := b.sessions.Start
	if b.config.Plain {
		start = b.sessions.StartPlain
	}
	return carrier.Run(ctx, l, carrier.Config{
		Suites: b.config.Suites, Foreign: b.config.Plain, Start: start,
		Failed: func(err error) {
			b.mu.Lock()
			status := b.adapters[l.Info().Adapter]
			b.mu.Unlock()
			status.Err = err
			b.Report(status)
		},
	})
}

// sessionHost is the broker as a session.Host.
type sessionHost Broker

func (h *sessionHost) Changed(s *session.Session) {
	b := (*Broker)(h)
	b.update(func() {
		peer, i := s.Peer(), slices.Index(b.peers, s)
		switch err := s.Err(); {
		case err != nil && i >= 0:
			b.peers = slices.Delete(b.peers, i, i+1)
			b.log.Info("peer gone", "adapter", peer.Adapter, "peer", peer.ID, "reason", err)
		case err == nil && i < 0:
			b.peers = append(b.peers, s)
			b.clearError(peer.Adapter)
			b.log.Info("peer linked", "adapter", peer.Adapter, "peer", peer.ID, "suite", peer.Suite)
		}
	})
}

func (h *sessionHost) Incoming(st *session.Stream) {
	if b := (*Broker)(h); b.config.Plain || strings.Contains(st.Name(), "/") {
		b.keep(st)
	} else {
		go b.route(st)
	}
}

func (b *Broker) clearError(adapter string) {
	if status, ok := b.adapters[adapter]; ok {
		status.Err = nil
		b.adapters[adapter] = status
	}
}
