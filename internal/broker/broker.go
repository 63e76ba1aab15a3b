// Package broker matches programs with peers. It holds the service names, waits
// for taps and applies the access policy; the socket and D-Bus only translate.
package broker

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
	"github.com/nfcsecd/nfcsecd/internal/broker/monitor"
	"github.com/nfcsecd/nfcsecd/internal/broker/state"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// Config is what a broker keeps for life.
type Config struct {
	ID        string
	Plain     bool
	FixedRole bool // the transport has only the role that it started with
	Log       *slog.Logger
	Monitor   *monitor.Hub
	Paired    *state.Peers
}

// Settings may change while a broker runs. They apply from the next link or request.
type Settings struct {
	Label         string
	Role          link.Role
	Suites        []nfcsec.Suite
	Reserved      map[string][]string
	Resume        time.Duration
	RequirePaired bool
}

// A Broker is the link.Host of every transport and the back end of every front.
type Broker struct {
	config   Config
	log      *slog.Logger
	sessions *session.Manager
	quota    access.Quota

	requirePaired atomic.Bool

	mu        sync.Mutex
	changed   chan struct{} // closed and replaced when anything below changes
	settings  Settings
	authority access.Authority

	adapters  map[string]link.Status
	orders    map[string]link.Orders // where they differ from the settings
	reordered chan struct{}          // like changed, for orders alone
	due       map[string]time.Time   // when each loop must next call Alive

	peers     []*session.Session        // oldest first
	parted    map[*session.Session]bool // those of peers that were logged as waiting
	listeners map[string]*Listener
	meetings  map[meeting]bool
	unclaimed []*session.Stream
	channels  []*Channel
	opened    uint64           // channels ever
	ended     []report.Channel // the latest, oldest first
}

// New returns a broker with no adapters.
func New(c Config, s Settings) *Broker {
	b := &Broker{
		config: c, log: c.Log, changed: make(chan struct{}), reordered: make(chan struct{}),
		adapters: map[string]link.Status{}, orders: map[string]link.Orders{}, due: map[string]time.Time{},
		listeners: map[string]*Listener{}, meetings: map[meeting]bool{}, parted: map[*session.Session]bool{},
	}
	b.sessions = session.NewManager((*sessionHost)(b))
	b.Configure(s)
	return b
}

// Configure replaces the settings.
func (b *Broker) Configure(s Settings) {
	b.sessions.Configure(session.Settings{Label: s.Label, Resume: s.Resume})
	b.requirePaired.Store(s.RequirePaired)
	defer b.enforce()
	b.update(func() {
		b.settings = s
		b.reorder()
	})
}

func (b *Broker) current() Settings {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.settings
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
