package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// Connect waits for a tap and opens a channel to a service of the peer.
func (b *Broker) Connect(ctx context.Context, r Request) (c *Channel, err error) {
	release, err := b.prepare(ctx, &r, b.config.Plain)
	if err != nil {
		return nil, err
	}
	defer release()
	if b.config.Plain {
		return b.plainChannel(ctx, r)
	}
	err = b.withPeer(ctx, r, func(ctx context.Context, s *session.Session) (err error) {
		c, err = b.newChannel(r, func() (*session.Stream, error) { return open(ctx, s, r.Name) })
		return err
	})
	return c, err
}

// An attempt is what a request does with a peer.
type attempt func(context.Context, *session.Session) error

// A final error ends a request even if the peer has gone: its caller may have
// seen success, and will not come again.
type final struct{ error }

func (f final) Unwrap() error { return f.error }

// withPeer waits for a peer that r wants, and calls try. If try fails because the
// peer has gone, or is away while another will do, it starts again.
func (b *Broker) withPeer(ctx context.Context, r Request, try attempt) error {
	ctx, cancel := b.bound(ctx, r)
	defer cancel()
	for {
		var s *session.Session
		var refusal error
		if err := b.await(ctx, func() bool { s, refusal = b.findPeer(r); return s != nil || refusal != nil }); s == nil {
			return cmp.Or(err, refusal)
		}
		trying, stop := context.WithCancelCause(ctx)
		go func() {
			if b.await(trying, func() bool { other, _ := b.findPeer(r); return other != nil && s.Peer().Waiting }) == nil {
				stop(errOvertaken)
			}
		}()
		err := try(trying, s)
		stop(nil)
		if _, isFinal := errors.AsType[final](err); err == nil || isFinal || s.Err() == nil && !errors.Is(err, errOvertaken) {
			return err
		}
	}
}

var errOvertaken = errors.New("the peer has left, and another device has tapped; try again")

// findPeer returns a peer that will do for r, or why those that are there will
// not. The lock must be held.
func (b *Broker) findPeer(r Request) (_ *session.Session, refusal error) {
	for _, s := range b.peers {
		if p := s.Peer(); s.Err() == nil && !p.Waiting && r.wants(p) {
			if refusal = b.admit(r, s); refusal == nil {
				return s, nil
			}
		}
	}
	return nil, refusal
}

// open opens a stream and waits until the peer has accepted it.
func open(ctx context.Context, s *session.Session, name string) (*session.Stream, error) {
	st, err := s.Open(name)
	if err == nil {
		if err = st.Accepted(ctx); err == nil {
			return st, nil
		}
		st.Reset(session.Aborted)
	}
	return nil, explainRefusal(name, err)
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
		return fault.Quoting(fault.NotPaired, "the peer's service %q takes only devices that it is paired with; run nfcsec pair on both", name)
	}
	return fault.Quoting(fault.Refused, "the peer's service %q refused the channel; it may be waiting for another device", name)
}
