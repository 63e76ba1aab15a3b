package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

var errNotPaired = fault.New(fault.NotPaired, "the peer is not paired with this device")

// Connect waits for a tap and opens a channel to a service of the peer. If the
// link is lost before the peer answers, it waits for the next tap.
func (b *Broker) Connect(ctx context.Context, r Request) (*Channel, error) {
	r, err := b.prepare(r)
	if err != nil {
		return nil, err
	}
	ctx, cancel := r.bound(ctx)
	defer cancel()
	for {
		s, err := b.awaitPeer(ctx, r)
		if err != nil {
			return nil, err
		}
		st, err := s.Open(r.Name)
		if err == nil {
			if err = st.Accepted(ctx); err == nil {
				return b.newChannel(st), nil
			}
			st.Reset(session.Aborted)
		}
		if s.Err() == nil {
			return nil, explainRefusal(r.Name, err)
		}
	}
}

func (b *Broker) awaitPeer(ctx context.Context, r Request) (found *session.Session, err error) {
	err = b.await(ctx, func() bool {
		for _, s := range b.peers {
			if s.Err() == nil && r.wants(s.Peer()) {
				found = s
				return true
			}
		}
		return false
	})
	if err == nil && r.Paired {
		return nil, errNotPaired
	}
	return found, err
}

func explainRefusal(name string, err error) error {
	reset, isReset := errors.AsType[*session.ResetError](err)
	switch {
	case errors.Is(err, session.ErrTooManyStreams), isReset && reset.Reason == session.TooMany:
		return fault.New(fault.Limit, fmt.Sprintf("too many channels to this peer (at most %d), or it is not taking them; close some and try again", session.MaxStreams))
	case !isReset:
		return err
	case reset.Reason == session.NoService:
		return fault.Quoting(fault.UnknownService, "nothing on the peer listens on %q; start the service there first, for example with nfcsec listen", name)
	case reset.Reason == session.NotPaired:
		return fault.Quoting(fault.NotPaired, "the peer's service %q takes only devices that it is paired with", name)
	}
	return fault.Quoting(fault.Refused, "the peer's service %q refused the channel; it may be waiting for another device", name)
}
