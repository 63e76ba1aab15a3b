package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

const refusalRetry = 500 * time.Millisecond

var (
	errOvertaken = errors.New("the peer has left, and another device has tapped; try again")

	// errWithdrawn says that nothing has passed on a stream, so the request can start again.
	errWithdrawn = errors.New("the peer withdrew its request")
)

// An attempt is what a request does with one peer.
type attempt func(context.Context, session.Carrier) error

// A noRetry error ends a request even if the peer has gone. The peer's program may
// have seen success, and would then not ask again.
type noRetry struct{ error }

func (e noRetry) Unwrap() error { return e.error }

// withPeer waits for a peer that the request wants, and makes the attempt. It starts again for
// as long as that is safe, and the timeout allows.
func (r *request) withPeer(ctx context.Context, try attempt) error {
	ctx, cancel := r.withTimeout(ctx)
	defer cancel()
	var lastRefusal error
	for {
		c, err := r.awaitPeer(ctx)
		if err == nil {
			attemptCtx, stop := r.untilOvertaken(ctx, c)
			err = try(attemptCtx, c)
			stop()
		}
		switch {
		case err == nil, fault.MayHaveArrived(err):
			return err
		case lastRefusal != nil && fault.Is(err, fault.Timeout):
			return lastRefusal
		case c == nil:
			return err
		}
		_, distrust := r.decide(c)
		switch {
		case isVerdict(distrust):
			return lostTrust(distrust)
		case r.Wait && isPeersRefusal(err):
			lastRefusal = err
			pauseAfter(ctx, err)
		case !shouldRetry(err, c.Err() != nil):
			return err
		}
	}
}

// isVerdict reports whether the gate has refused a device that the request asks for.
func isVerdict(refusal error) bool {
	return refusal != nil && !isTooEarly(refusal) && trust.ReasonOf(refusal) != trust.OtherPeer
}

// pauseAfter spaces out the tries of a request that waits. A peer that lacks the service has
// paused already.
func pauseAfter(ctx context.Context, refusal error) {
	pause := refusalRetry
	if fault.Is(refusal, fault.UnknownService) {
		pause = time.Millisecond
	}
	sleep(ctx, pause)
}

func sleep(ctx context.Context, d time.Duration) { (&backoff.Delay{Min: d, Max: d}).Sleep(ctx) }

// shouldRetry reports whether an attempt failed only because its peer went away, moved to another
// link, or announced a certificate.
func shouldRetry(err error, sessionEnded bool) bool {
	if errors.As(err, new(noRetry)) {
		return false
	}
	peerMoved := errors.Is(err, errOvertaken) || errors.Is(err, session.ErrMoved)
	return sessionEnded || peerMoved || errors.Is(err, errWithdrawn) || isTooEarly(err)
}

// awaitPeer waits until a linked peer will do for the request. Unless the request waits, awaitPeer
// fails if the gate has refused all the linked peers that the request asks for.
func (r *request) awaitPeer(ctx context.Context) (session.Carrier, error) {
	var found session.Carrier
	var refusal error
	_ = r.node.Await(ctx, func() bool { // Its error is that of ctx.
		found, refusal = r.findPeer()
		return found != nil || refusal != nil && !r.Wait
	})
	switch {
	case refusal != nil && r.Wait && fault.Is(context.Cause(ctx), fault.Timeout):
		return nil, refusal
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	}
	return found, refusal
}

// findPeer returns a linked peer that will do for the request. If there is none, findPeer returns
// the refusal of a peer that the request asks for, or nil. The lock must be held.
func (r *request) findPeer() (_ session.Carrier, refusal error) {
	for _, c := range r.node.peers {
		peer := c.Peer()
		if c.Err() != nil || peer.Waiting || !r.onItsAdapter(peer) {
			continue
		}
		err := r.node.gate.check(c, r.want)
		if err == nil {
			return c, nil
		}
		if isVerdict(err) {
			refusal = err
		}
	}
	return nil, refusal
}

// isAboutToTake reports whether the request will open its stream on a carrier that has just come,
// or would if the carrier came now. The lock must be held.
func (r *request) isAboutToTake(c session.Carrier) bool {
	if r.want.Purpose != trust.Connect {
		return false
	}
	for used := range r.leases {
		if used.Err() == nil {
			return false
		}
	}
	found, _ := r.findPeer()
	if found == nil && !slices.Contains(r.node.peers, c) {
		return r.onItsAdapter(c.Peer()) && r.node.gate.check(c, r.want) == nil
	}
	return found == c
}

// use notes the carrier that an attempt has come to.
func (r *request) use(c session.Carrier) {
	r.node.mu.Lock()
	defer r.node.mu.Unlock()
	r.using = c
}

// untilOvertaken starts an attempt on c. It returns a context that ends with errOvertaken if the
// carrier in use has left the request's reach while another peer that will do is linked, unless
// something of the request has been sent.
func (r *request) untilOvertaken(ctx context.Context, c session.Carrier) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	r.use(c)
	// A session that can go on over another link to its own peer has not left.
	offersLink := func(other session.Carrier) bool {
		return r.onItsAdapter(other.Peer()) && r.using.CanReplace(other)
	}
	isOvertaken := func() bool {
		if ctx.Err() != nil { // The next attempt may have begun.
			return false
		}
		other, _ := r.findPeer()
		// The node's lock does not hold a link, so findPeer may have found the carrier in use just before it left.
		peer := r.using.Peer()
		hasLeft := peer.Waiting || !r.onItsAdapter(peer)
		return other != nil && other != r.using && hasLeft && !slices.ContainsFunc(r.node.peers, offersLink)
	}
	go func() {
		if r.node.Await(ctx, isOvertaken) == nil && r.early.withdraw() {
			cancel(errOvertaken)
		}
	}()
	return ctx, func() { cancel(nil) }
}
