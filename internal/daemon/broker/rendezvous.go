package broker

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// A rendezvous is a request that programs on both devices make alike: a secret, a
// channel or a pairing. Only one program on each device can wait under a key.
type rendezvousKey struct{ name, adapter string }

// reserve makes r the only request that waits for a rendezvous of this name, until release.
func (b *Broker) reserve(name string, r Request) (release func(), err error) {
	key := rendezvousKey{name, r.Adapter}
	if !b.claim(func() *Request { return b.rendezvous[key] }, func() { b.rendezvous[key] = &r }) {
		return nil, fault.Quoting(fault.NameInUse, "another program is already waiting for %q; let it finish first", strings.TrimSuffix(name, "/"))
	}
	return func() { b.update(func() { delete(b.rendezvous, key) }) }, nil
}

// park keeps a stream that the peer opened until a program asks for it, or until it
// has been broken for the given time.
func (b *Broker) park(st *session.Stream, keepBroken time.Duration) {
	b.update(func() { b.parked = append(b.parked, st) })
	context.AfterFunc(st.Writable(), func() {
		time.AfterFunc(keepBroken, func() { b.update(func() { b.parked = without(b.parked, st) }) })
	})
}

// unpark takes the first parked stream that matches. The lock must be held.
func (b *Broker) unpark(matches func(*session.Stream) bool) *session.Stream {
	i := slices.IndexFunc(b.parked, matches)
	if i < 0 {
		return nil
	}
	st := b.parked[i]
	b.parked = slices.Delete(b.parked, i, i+1)
	return st
}
