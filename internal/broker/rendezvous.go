package broker

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// A rendezvous is a request that programs on both devices make alike: a secret or a
// pairing. Only one program on each device can wait under a key.
type rendezvousKey struct{ name, adapter string }

// reserve makes r the only request that waits for a rendezvous of this name, until release.
func (b *Broker) reserve(name string, r Request) (release func(), err error) {
	key := rendezvousKey{name, r.Adapter}
	if !b.claim(func() *Request { return b.rendezvous[key] }, func() { b.rendezvous[key] = &r }) {
		return nil, fault.Quoting(fault.NameInUse, "another program is already waiting for %q; let it finish first", strings.TrimSuffix(name, "/"))
	}
	return func() { b.update(func() { delete(b.rendezvous, key) }) }, nil
}

// rendezvousStream returns a stream to the peer's program that asks for the same
// name. The side that began the session opens it. The other side keeps it parked
// until its own program asks.
func (b *Broker) rendezvousStream(ctx context.Context, r Request, s *session.Session, name string) (*session.Stream, error) {
	if s.Peer().Opener {
		return b.openStream(ctx, r, s, name)
	}
	for {
		st, err := b.awaitParked(ctx, s, name)
		if err != nil {
			return nil, err
		}
		// Any other error is of a stream that the peer has given up.
		if err := b.acceptStream(r, st); err == nil || isTrustError(err) {
			return st, err
		}
	}
}

// park keeps a stream that the peer opened until a program asks for it, or until it
// has been broken for the given time.
func (b *Broker) park(st *session.Stream, keepBroken time.Duration) {
	b.update(func() { b.parked = append(b.parked, st) })
	context.AfterFunc(st.Writable(), func() {
		time.AfterFunc(keepBroken, func() { b.update(func() { b.parked = without(b.parked, st) }) })
	})
}

// awaitParked waits until s has a parked stream of the given name, and takes it.
func (b *Broker) awaitParked(ctx context.Context, s *session.Session, name string) (st *session.Stream, err error) {
	waitErr := b.await(ctx, func() bool {
		st = b.unpark(func(st *session.Stream) bool { return st.Session() == s && st.Name() == name })
		if st == nil {
			err = s.Err()
		}
		return st != nil || err != nil
	})
	return st, errors.Join(waitErr, err)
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
