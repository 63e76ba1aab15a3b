package node

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// leaveGrace is how long a name is waited for whose holder has left.
const leaveGrace = 2 * time.Second

// A registry says which program holds each name, and keeps the streams that wait for a program.
// The node's lock guards it.
type registry struct {
	node      *Node
	listeners map[string]*Listener
	waiting   map[rendezvousKey]*request
	unclaimed []*session.Stream // opened by peers, for programs that have yet to ask
}

// A rendezvousKey is what only one program on a device can wait for at a time.
type rendezvousKey struct{ name, adapter string }

// claim calls take once holder returns nil, and reports whether it did. Both run under the lock.
// A program that has closed its connection counts its name as free, so claim waits for such a
// holder's request to end.
func (g *registry) claim(holder func() *request, take func()) (taken bool) {
	ctx, cancel := context.WithTimeout(context.Background(), leaveGrace)
	defer cancel()
	_ = g.node.Await(ctx, func() bool { // After a timeout the name is not taken.
		r := holder()
		if r != nil {
			return r.Gone == nil || !r.Gone()
		}
		take()
		taken = true
		return true
	})
	if taken {
		g.node.notify()
	}
	return taken
}

// reserve makes r the only request that waits for a rendezvous of this name, until release.
func (g *registry) reserve(name string, r *request) (release func(), err error) {
	key := rendezvousKey{name, r.Adapter}
	holder := func() *request { return g.waiting[key] }
	if !g.claim(holder, func() { g.waiting[key] = r }) {
		return nil, fault.Quoting(fault.NameInUse, "another program is already waiting for %q; let it finish first", strings.TrimSuffix(name, "/"))
	}
	return func() {
		g.node.update(func() { delete(g.waiting, key) })
	}, nil
}

// keep holds a stream that a peer opened until a program asks for it, or until the stream has been
// broken for the given time.
func (g *registry) keep(st *session.Stream, afterBreak time.Duration) {
	g.node.update(func() { g.unclaimed = append(g.unclaimed, st) })
	drop := func() {
		g.node.update(func() { g.unclaimed = without(g.unclaimed, st) })
	}
	context.AfterFunc(st.Writable(), func() { time.AfterFunc(afterBreak, drop) })
}

// take returns the first unclaimed stream that matches, or nil. The lock must be held.
func (g *registry) take(matches func(*session.Stream) bool) *session.Stream {
	i := slices.IndexFunc(g.unclaimed, matches)
	if i < 0 {
		return nil
	}
	st := g.unclaimed[i]
	g.unclaimed = slices.Delete(g.unclaimed, i, i+1)
	return st
}
