// Package node joins the requests of programs to the peers that touch this device. It holds the
// service names, makes requests wait for a tap, and asks [trust.Decide] before any stream or
// secret goes to a program.
//
// A node knows no user, disk or operating system. Its owner checks who may ask for what, keeps
// what must outlast a restart, and copies the bytes of a [Channel].
package node

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/node/fleet"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// Config is what a node keeps for life.
type Config struct {
	Memory   Memory
	Fleets   fleet.Store
	PairKeys PairKeys
	Plain    bool // there is no session layer on the wire
	Log      *slog.Logger
}

// Memory is what a device remembers. Its methods must not block.
type Memory interface {
	ID() string
	Known() trust.Known
	// Problems says what could not be read, and what to do about each.
	Problems() []string
}

// PairKeys has the post-quantum keys. Only Save may block.
type PairKeys interface {
	// Use returns the key for a tap with a peer, or nil.
	Use(id string) *hybrid.Key
	Put(id string, key hybrid.Key, trusted bool)
	// Save drops the keys of peers that are no longer trusted, and makes the others last.
	Save(trusts func(id string) bool) error
}

// Settings may change while a node runs.
type Settings struct {
	Label string
	Rules trust.Rules
}

// A Node learns of peers through the session.Observer that [Node.Observer] returns. It is safe
// for concurrent use.
type Node struct {
	Adapters *link.Adapters
	Journal  journal.Journal

	config   Config
	settings atomic.Pointer[Settings]
	fleets   *fleet.Exchanger
	secrets  exchange.Secrets

	secretsOwed atomic.Int32 // see OwesSecret

	mu      sync.Mutex    // taken before the fleets' lock and a session's
	changed chan struct{} // closed and replaced when anything below changes

	peers    []session.Carrier // in the order of their last tap
	requests map[*request]bool
	gate     gatekeeper
	names    registry
	channels []*Channel
	opened   uint64           // how many channels there have ever been
	ended    []report.Channel // the channels that ended last, oldest first
}

// New returns a node with no adapters, and the strictest settings.
func New(c Config) *Node {
	n := &Node{config: c, changed: make(chan struct{}), requests: map[*request]bool{}}
	n.settings.Store(new(Settings))
	n.Adapters = link.NewAdapters(c.Log, n.notify)
	n.Journal = journal.New(c.Log, n.Known)
	n.fleets = fleet.New(n, c.Fleets, n.Journal)
	n.gate = gatekeeper{node: n, leases: map[*lease]bool{}}
	n.names = registry{node: n, listeners: map[string]*Listener{}, waiting: map[rendezvousKey]*request{}}
	return n
}

// Configure replaces the settings.
func (n *Node) Configure(s Settings) {
	n.settings.Store(&s)
	n.Recheck()
	n.savePairKeys() // A peer may have lost its trust while no node ran.
}

// OwnID returns the name by which peers know this device.
func (n *Node) OwnID() string { return n.config.Memory.ID() }

// Known returns all that the gate goes by. It takes no lock.
func (n *Node) Known() trust.Known {
	known := n.config.Memory.Known()
	known.Rules = n.settings.Load().Rules
	return known
}

// Recheck asks the gate again about every grant. When it returns, each stream whose grant no
// longer holds has been reset.
func (n *Node) Recheck() { n.update(n.gate.recheck) }

// TrustChanged is Recheck after a change of the pairings or the fleets, which clients may want to show.
func (n *Node) TrustChanged() {
	n.update(func() {
		n.gate.changes++
		n.gate.recheck()
	})
	n.savePairKeys()
}

// SaveFleets stores what has changed in the fleets. If the disk refuses, the node goes on trying.
func (n *Node) SaveFleets() error { return n.fleets.Save() }

func (n *Node) savePairKeys() {
	known := sync.OnceValue(n.Known) // It is read once Save holds the keys, so it is as new as they are.
	trusts := func(id string) bool { return known().Trusts(id) }
	if err := n.config.PairKeys.Save(trusts); err != nil {
		n.Journal.Keys.Warn("pair keys not stored", journal.Reason(err))
	}
}

// Resolve says which device a label, an ID or the start of an ID means.
func (n *Node) Resolve(name string) (trust.Resolution, error) {
	var present []string
	n.mu.Lock()
	for _, c := range n.peers {
		present = append(present, c.Peer().ID)
	}
	n.mu.Unlock()
	return n.Known().Resolve(name, present)
}

// notify wakes whoever waits for a change.
func (n *Node) notify() { n.update(func() {}) }

// update makes a change under the lock and wakes whoever waits for one.
func (n *Node) update(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	close(n.changed)
	n.changed = make(chan struct{})
}

// Await calls done under the node's lock, now and after each change, until it is true.
func (n *Node) Await(ctx context.Context, done func() bool) error {
	for {
		n.mu.Lock()
		isDone := done()
		changed := n.changed
		n.mu.Unlock()
		if isDone {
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
