package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// Connect waits for a tap and opens a channel to a service of the peer.
func (n *Node) Connect(ctx context.Context, asked Request, early *Early) (*Channel, error) {
	r, err := n.beginChannel(asked, trust.Connect, early)
	if err != nil {
		return nil, err
	}
	defer r.end()
	var channel *Channel
	if n.config.Plain {
		channel, err = r.takePlainChannel(ctx)
	} else {
		err = r.withPeer(ctx, func(ctx context.Context, c session.Carrier) (err error) {
			channel, err = r.connectTo(ctx, c)
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	early.join(channel.lease.stream)
	return channel, nil
}

// connectTo is one attempt. Its error says whether the request may have arrived.
func (r *request) connectTo(ctx context.Context, c session.Carrier) (*Channel, error) {
	channel, err := r.newChannel(c, func() (*lease, error) { return r.open(ctx, c) })
	switch {
	case err == nil:
		return channel, nil
	case isPeersRefusal(err):
		r.early.refused()
		if !r.Wait {
			return nil, noRetry{err}
		}
	case errors.Is(err, session.ErrUnheard):
		r.early.rewind()
	}
	if r.early.withdraw() {
		return nil, err
	}
	if ended := c.Err(); ended != nil && errors.Is(err, ended) {
		err = fault.Wrap("the peer did not answer", err)
	}
	return nil, fault.InDoubt(err)
}

// open opens a stream, and waits until the peer has accepted it.
func (r *request) open(ctx context.Context, c session.Carrier) (*lease, error) {
	l, err := r.lease(c, func() (*session.Stream, error) { return r.early.open(c, r.Name) })
	if err != nil {
		return nil, r.explainRefusal(c, r.Name, err)
	}
	err = l.stream.Accepted(ctx)
	if err == nil {
		return l, nil
	}
	l.stream.Reset(session.Aborted)
	err = r.explainRefusal(c, r.Name, l.explain(err))
	if isPeersRefusal(err) {
		r.node.Journal.Refusals.Record("channel refused", c.Peer().ID,
			journal.Service(r.Name), directionOf(l.stream), journal.Reason(err), r.Account.Field())
	}
	return nil, err
}

var errTooManyChannels = fault.New(fault.Limit,
	fmt.Sprintf("too many channels to this peer (at most %d), or it is not taking them; close some and try again", session.MaxStreams))

// explainRefusal words the error of a stream that was never accepted. If the peer has reset the
// stream, the result is a peersRefusal.
func (r *request) explainRefusal(c session.Carrier, name string, err error) error {
	if errors.Is(err, session.ErrTooManyStreams) {
		return errTooManyChannels
	}
	reset, isReset := errors.AsType[*session.ResetError](err)
	if !isReset || !reset.ByPeer {
		return err
	}
	switch {
	case reset.Reason == session.TooMany:
		err = errTooManyChannels
	case reset.Reason == session.NoService:
		err = fault.Quoting(fault.UnknownService, "nothing on the peer listens on %q", name).
			Advise("start the service there first, for example with nfcsec listen")
	case reset.Reason == session.NotPaired:
		err = r.node.explainNotPaired(c, name)
	case reset.Reason.ForLackOfTrust():
		err = fault.As(fault.NotPaired, fault.Wrap(fmt.Sprintf("%q was refused", name), err))
	case reset.Reason == session.Aborted, reset.Reason == session.Refused:
		err = fault.Quoting(fault.Refused, "the peer's service %q refused the channel; it may be waiting for another device", name)
	}
	return peersRefusal{err}
}

// explainNotPaired also says why this device's certificate means nothing to the peer, if it has one.
func (n *Node) explainNotPaired(c session.Carrier, name string) error {
	refusal := fault.Quoting(fault.NotPaired, "the peer's service %q takes only devices that it is paired with", name).
		Advise("run nfcsec pair on both")
	problems := n.config.Memory.Problems()
	switch {
	case len(n.Known().Fleets) > 0 && !n.fleets.Shares(c):
		refusal.Cause += ", and it has another fleet key than this device's certificate, or none"
		refusal.Advice = "see nfcsec fleet status on both, or " + refusal.Advice
	case len(problems) > 0:
		refusal.Cause += ", and here " + problems[0]
	}
	return refusal
}
