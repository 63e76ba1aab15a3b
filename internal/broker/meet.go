package broker

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// secretPrefix starts the name of a secret's stream. No service name has a slash.
const secretPrefix = "secret/"

// A meeting is a request that both sides make alike.
type meeting struct{ name, adapter string }

// Secret waits until a caller on the peer has asked for the same name, and
// returns a fresh secret that only the two get. The caller should wipe it.
func (b *Broker) Secret(ctx context.Context, r Request) (secret []byte, with Peer, err error) {
	release, err := b.prepare(ctx, &r, true)
	if err != nil {
		return nil, with, err
	}
	defer release()
	name := secretPrefix + r.Name
	if b.config.Plain { // The peer cannot be told the name.
		name = secretPrefix
	}
	err = b.exclusively(ctx, r, name, func(ctx context.Context, s *session.Session) (err error) {
		with = b.describe(s)
		if b.config.Plain {
			secret, err = s.PlainSecret(ctx)
			return err
		}
		st, err := b.meet(ctx, s, name)
		if err != nil {
			return err
		}
		secret, err = st.AgreeSecret(ctx)
		if err = cmp.Or(err, b.admit(r, s)); err != nil {
			clear(secret)
			return final{err}
		}
		return nil
	})
	return secret, with, err
}

// exclusively is withPeer for the only caller of a name.
func (b *Broker) exclusively(ctx context.Context, r Request, name string, try attempt) (err error) {
	m := meeting{name, r.Adapter}
	b.update(func() {
		if b.meetings[m] {
			err = fault.Quoting(fault.NameInUse, "another program is already waiting for %q; let it finish first", strings.TrimSuffix(name, "/"))
		}
		b.meetings[m] = true
	})
	if err != nil {
		return err
	}
	defer b.update(func() { delete(b.meetings, m) })
	return b.withPeer(ctx, r, try)
}

// meet returns a stream to the peer's caller of the same name. The session's
// lead opens it, and it stays unclaimed on the other side until that caller comes.
func (b *Broker) meet(ctx context.Context, s *session.Session, name string) (*session.Stream, error) {
	if s.Peer().Lead {
		return open(ctx, s, name)
	}
	for {
		st, err := b.claim(ctx, s, name)
		if err != nil || st.Accept() == nil {
			return st, err
		}
	}
}

// keep leaves a stream for claim. One that breaks is kept a moment longer, so
// that a caller who is already waiting still gets what had arrived.
func (b *Broker) keep(st *session.Stream) {
	b.update(func() { b.unclaimed = append(b.unclaimed, st) })
	context.AfterFunc(st.Writable(), func() {
		linger := time.Duration(0)
		if b.config.Plain {
			linger = nameGrace
		}
		time.AfterFunc(linger, func() { b.update(func() { b.unclaimed = without(b.unclaimed, st) }) })
	})
}

// claim waits for a stream that keep holds.
func (b *Broker) claim(ctx context.Context, s *session.Session, name string) (st *session.Stream, err error) {
	waitErr := b.await(ctx, func() bool {
		st = b.take(func(st *session.Stream) bool { return st.Session() == s && st.Name() == name })
		if st == nil {
			err = s.Err()
		}
		return st != nil || err != nil
	})
	return st, errors.Join(waitErr, err)
}

// take removes the first unclaimed stream that matches. The lock must be held.
func (b *Broker) take(matches func(*session.Stream) bool) *session.Stream {
	i := slices.IndexFunc(b.unclaimed, matches)
	if i < 0 {
		return nil
	}
	st := b.unclaimed[i]
	b.unclaimed = slices.Delete(b.unclaimed, i, i+1)
	return st
}

// plainChannel waits for the one channel of a plain SCH.
func (b *Broker) plainChannel(ctx context.Context, r Request) (*Channel, error) {
	if r.Name != session.PlainName {
		return nil, errPlainName
	}
	ctx, cancel := b.bound(ctx, r)
	defer cancel()
	return b.newChannel(r, func() (*session.Stream, error) { return b.claimPlain(ctx, r) })
}

func (b *Broker) claimPlain(ctx context.Context, r Request) (*session.Stream, error) {
	var st *session.Stream
	var refusal error
	err := b.await(ctx, func() bool {
		st = b.take(func(st *session.Stream) bool {
			if !r.wants(st.Session().Peer()) || st.Spent() {
				return false
			}
			refusal = b.admit(r, st.Session())
			return refusal == nil
		})
		return st != nil || refusal != nil
	})
	return st, errors.Join(err, refusal)
}

var errPlainName = fault.New(fault.UnknownService, "this daemon runs with --plain, which has one channel; use the name plain")

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}
