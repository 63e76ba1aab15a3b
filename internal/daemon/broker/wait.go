package broker

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

const refusalRetry = 500 * time.Millisecond

var errOvertaken = errors.New("the peer has left, and another device has tapped; try again")

// An attempt is what a request does with one peer.
type attempt func(context.Context, session.Carrier) error

// A noRetry error ends a request even if the peer has gone. The peer's program may
// have seen success, and would then not ask again.
type noRetry struct{ error }

func (e noRetry) Unwrap() error { return e.error }

// withPeer waits for a peer that r wants, and makes the attempt. It starts again
// for as long as shouldRetry says so and r's timeout allows.
func (b *Broker) withPeer(ctx context.Context, r Request, try attempt) error {
	ctx, cancel := b.withTimeout(ctx, r)
	defer cancel()
	var lastRefusal error
	for {
		s, err := b.awaitPeer(ctx, r)
		if err == nil {
			attemptCtx, stop := b.untilOvertaken(ctx, r, s)
			err = try(attemptCtx, s)
			stop()
		}
		switch {
		case err == nil, strings.Contains(err.Error(), fault.ArrivalPhrase):
			return err
		case lastRefusal != nil && fault.From(err).Code == fault.Timeout:
			return lastRefusal
		case s == nil:
			return err
		case b.checkTrust(r, s) != nil:
			return lostTrust(b.checkTrust(r, s))
		case r.Wait && errors.As(err, new(peersRefusal)):
			lastRefusal = err
			pauseAfter(ctx, err)
		case !shouldRetry(err, s.Err() != nil):
			return err
		}
	}
}

// pauseAfter spaces out the tries of a request that waits. A peer has paused already if it lacks
// the service.
func pauseAfter(ctx context.Context, refusal error) {
	pause := backoff.Delay{Min: refusalRetry, Max: refusalRetry}
	if fault.From(refusal).Code == fault.UnknownService {
		pause = backoff.Delay{Min: time.Millisecond, Max: time.Millisecond}
	}
	pause.Sleep(ctx)
}

// shouldRetry reports whether an attempt failed only because its peer went away, or to another link.
func shouldRetry(err error, sessionEnded bool) bool {
	if _, forbidden := errors.AsType[noRetry](err); err == nil || forbidden {
		return false
	}
	return sessionEnded || errors.Is(err, errOvertaken) || errors.Is(err, errWithdrawn) || errors.Is(err, session.ErrMoved)
}

// awaitPeer waits until a peer that r wants is linked. Unless r waits, it fails if all such
// peers lack the trust that r needs.
func (b *Broker) awaitPeer(ctx context.Context, r Request) (s session.Carrier, refusal error) {
	err := b.await(ctx, func() bool {
		s, refusal = b.findPeer(r)
		return s != nil || refusal != nil && !r.Wait || ctx.Err() != nil
	})
	if s != nil && ctx.Err() == nil {
		return s, nil
	}
	return nil, cmp.Or(err, context.Cause(ctx), refusal)
}

// findPeer returns a linked peer that will do for r, or why those that r wants will
// not. The lock must be held.
func (b *Broker) findPeer(r Request) (_ session.Carrier, refusal error) {
	for _, s := range b.peers {
		switch p := s.Peer(); {
		case s.Err() != nil || p.Waiting || !r.wants(p):
		case p.Proposed: // It is too early to refuse, since its greeting may announce a certificate.
			if r.rides && b.checkTrust(r, s) == nil {
				return s, nil
			}
		case !b.awaitsCertificate(s):
			if refusal = b.checkTrust(r, s); refusal == nil {
				return s, nil
			}
		}
	}
	return nil, refusal
}

// Expects reports whether a request that waits for a tap is about to take s.
func (o observer) Expects(s session.Carrier) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for p := range o.pending {
		busy := slices.ContainsFunc(slices.Collect(maps.Keys(p.streams)), func(used *session.Session) bool { return used.Err() == nil })
		if !p.request.rides || busy {
			continue
		}
		if found, _ := o.findPeer(p.request); found == s {
			return true
		}
	}
	return false
}

// untilOvertaken returns a context that ends with errOvertaken if c has left r's reach
// while another peer that will do for r is linked, unless r has sent bytes to c.
func (b *Broker) untilOvertaken(ctx context.Context, r Request, c session.Carrier) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	s, canWait := c.(*session.Session)
	// A session that can go on over another link to its own peer has not left.
	offersLink := func(other session.Carrier) bool {
		return r.wants(other.Peer()) && s.CanReplace(other.(*session.Session))
	}
	overtaken := func() bool {
		other, _ := b.findPeer(r)
		// The broker's lock does not hold a link, so findPeer may have found c itself just before it left.
		p := c.Peer()
		return canWait && other != nil && other != c && (p.Waiting || !r.wants(p)) && !slices.ContainsFunc(b.peers, offersLink)
	}
	go func() {
		if b.await(ctx, overtaken) == nil && r.Early.withdraw() {
			cancel(errOvertaken)
		}
	}()
	return ctx, func() { cancel(nil) }
}
