package node

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// withTimeout starts the request's wait. It returns a context that ends at the timeout, or when
// the request has become hopeless.
func (r *request) withTimeout(ctx context.Context) (_ context.Context, stop func()) {
	if r.Waiting != nil {
		r.Waiting()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	stopWatching := context.AfterFunc(r.hopeless, func() { cancel(context.Cause(r.hopeless)) })
	stop = func() {
		stopWatching()
		cancel(nil)
	}
	if r.Timeout > 0 {
		timer := time.AfterFunc(r.Timeout, func() { cancel(r.explainTimeout()) })
		context.AfterFunc(ctx, func() { timer.Stop() })
	}
	return ctx, stop
}

// explainTimeout says what has stood in the way of the request, and what to do about that.
func (r *request) explainTimeout() error {
	adapters := r.node.Adapters.List()
	// A missing adapter is no reason to refuse a request at once, since it may yet be plugged in.
	missing := report.MissingAdapter(r.Adapter, adapters)
	if r.Adapter != "" && missing != "" {
		return fault.New(fault.Timeout, missing)
	}
	obstacle, peerWillDo := r.findObstacle()
	timeout := fault.New(fault.Timeout, fmt.Sprintf("no peer answered within %v", r.Timeout)).Advise(obstacle.Advice)
	if obstacle.Cause != "" {
		timeout.Cause += "; " + obstacle.Cause
	}
	for _, a := range adapters {
		if a.Error == "" || peerWillDo {
			continue
		}
		if timeout.Advice != "" {
			timeout.Advice += "; "
		}
		timeout.Advice += fault.Advice(a.Name + " reports: " + a.Error)
	}
	return timeout
}

// findObstacle says why no peer has served the request.
func (r *request) findObstacle() (obstacle fault.Error, peerWillDo bool) {
	r.node.mu.Lock()
	defer r.node.mu.Unlock()
	obstacle.Advice = "hold the devices together, and see nfcsec status on both"
	for _, c := range r.node.peers {
		peer := c.Peer()
		if peer.Waiting {
			continue
		}
		id := cmp.Or(peer.ID, "a peer with no identity")
		refusal := r.node.gate.check(c, r.want)
		switch {
		case trust.ReasonOf(refusal) == trust.OtherPeer:
			wanted := cmp.Or(r.want.Target.ID, text.Clean(r.Peer, names.MaxLabel))
			obstacle = fault.Error{Cause: fmt.Sprintf("another device is touching: %s; this request is for %s", id, wanted)}
		case !r.onItsAdapter(peer):
			obstacle = fault.Error{Cause: fmt.Sprintf("%s is touching %s, and this request is for %.40q", id, peer.Adapter, r.Adapter)}
		case refusal != nil:
			obstacle = *fault.From(refusal)
			obstacle.Cause = id + " is touching, but " + obstacle.Cause
		default:
			return fault.Error{Cause: id + " is touching, but no program there has answered; run the matching command on it"}, true
		}
	}
	return obstacle, false
}
