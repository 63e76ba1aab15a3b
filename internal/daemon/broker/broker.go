// Package broker matches programs with peers. It holds the service names, makes
// requests wait for a tap, and applies the rules of access and trust. The fronts,
// which are the socket and D-Bus, only translate.
package broker

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker/trust"
	"github.com/nfcsecd/nfcsecd/internal/daemon/monitor"
	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/store"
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

// A Broker serves the requests of every front. It learns of peers through the
// session.Observer that [Broker.Observer] returns.
type Broker struct {
	Adapters *link.Adapters
	Rights   access.Rights
	// DropPeers must end every session and link. It is called once the identity has changed.
	DropPeers func()

	config   Config
	log      *slog.Logger
	journal  journal
	mode     mode
	trust    trust.Policy
	secrets  exchange.Secrets
	settings atomic.Pointer[Settings]

	mu      sync.Mutex    // taken before a session's lock
	changed chan struct{} // closed and replaced when anything below changes

	peers        []session.Carrier // in the order of their last tap
	visits       map[*session.Session]*visit
	expiry       *time.Timer // see watchExpiry
	pending      map[*pending]bool
	listeners    map[string]*Listener
	rendezvous   map[rendezvousKey]*Request // those for which a program is waiting
	parked       []*session.Stream
	channels     []*Channel
	trustChanges uint64           // how often the trusted peers or the fleets have changed
	opened       uint64           // how many channels there have ever been
	ended        []report.Channel // the channels that ended last, oldest first
}

// New returns a broker with no adapters. Call Configure before anything else.
func New(c Config) *Broker {
	b := &Broker{
		config: c, log: c.Log, journal: newJournal(c.Log), changed: make(chan struct{}), visits: map[*session.Session]*visit{},
		pending: map[*pending]bool{}, listeners: map[string]*Listener{}, rendezvous: map[rendezvousKey]*Request{},
	}
	b.Adapters = link.NewAdapters(c.Log, b.notify)
	b.mode, b.trust.Paired, b.trust.Fleets = sessionMode{b}, c.State.Paired, c.State.Fleets
	if c.Plain {
		b.mode = plainMode{b}
	}
	return b
}

// Configure replaces the settings.
func (b *Broker) Configure(s Settings) {
	b.settings.Store(&s)
	b.trust.RequirePaired.Store(s.RequirePaired)
	b.Adapters.SetDefaultRole(s.Role)
	b.recheckTrust()
	b.savePairKeys() // A peer may have lost its trust while no daemon ran.
}

// notify wakes whoever waits for a change.
func (b *Broker) notify() { b.update(func() {}) }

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

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}
