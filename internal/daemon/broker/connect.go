package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// Connect waits for a tap and opens a channel to a service of the peer.
func (b *Broker) Connect(ctx context.Context, r Request) (*Channel, error) {
	r.rides = true
	release, err := b.prepare(ctx, &r, b.mode.connectHoldsName())
	if err != nil {
		return nil, err
	}
	defer release()
	if err := b.mode.checkName(r.Name); err != nil {
		return nil, err
	}
	c, err := b.mode.connect(ctx, r)
	if err == nil {
		r.Early.join(c.stream)
	}
	return c, err
}

func (m sessionMode) connect(ctx context.Context, r Request) (c *Channel, err error) {
	err = m.withPeer(ctx, r, func(ctx context.Context, carrier session.Carrier) (err error) {
		s := carrier.(*session.Session)
		c, err = m.newChannel(r, s, func() (*session.Stream, error) { return m.openStream(ctx, r, s) })
		if r.Wait && errors.As(err, new(peersRefusal)) || errors.Is(err, session.ErrUnheard) {
			r.Early.rewind()
		}
		if err != nil && !r.Early.withdraw() {
			return noRetry{explainUnanswered(err, s)}
		}
		return err
	})
	return c, err
}

// explainUnanswered warns of early bytes whose fate is unknown, since the peer has not refused them.
func explainUnanswered(err error, s *session.Session) error {
	const warning = fault.ArrivalPhrase + "; check there before you send them again"
	switch ended, f := s.Err(), fault.From(err); {
	case ended != nil && errors.Is(err, ended):
		return fmt.Errorf("the peer did not answer (%w), but %s", err, warning)
	case errors.As(err, new(peersRefusal)):
		return err
	default:
		return fault.New(f.Code, f.Error()+"; the peer "+warning)
	}
}

// A peersRefusal shows that no program of the peer's has got the stream.
type peersRefusal struct{ error }

func (e peersRefusal) Unwrap() error { return e.error }

// openStream opens a stream and waits until the peer has accepted it.
func (b *Broker) openStream(ctx context.Context, r Request, s *session.Session) (*session.Stream, error) {
	st, err := b.useStream(r, s, func() (*session.Stream, error) { return r.Early.open(s, r.Name) })
	if err == nil {
		if err = st.Accepted(ctx); err == nil {
			return st, nil
		}
		st.Reset(session.Aborted)
	}
	refusal := b.explainRefusal(s, r.Name, err)
	if reset, ok := errors.AsType[*session.ResetError](err); ok && reset.ByPeer {
		b.record(b.journal.refusals, "channel refused", s.Peer().ID, serviceOf(r.Name), directionOf(st), reasonOf(refusal), userOf(r.Caller))
		refusal = peersRefusal{refusal}
	}
	return nil, refusal
}

func (b *Broker) explainRefusal(s *session.Session, name string, err error) error {
	reset, isReset := errors.AsType[*session.ResetError](err)
	switch {
	case errors.Is(err, session.ErrTooManyStreams), isReset && reset.Reason == session.TooMany:
		return fault.New(fault.Limit, fmt.Sprintf("too many channels to this peer (at most %d), or it is not taking them; close some and try again", session.MaxStreams))
	case isReset && reset.ByPeer && reset.Reason.ForLackOfTrust() && reset.Reason != session.NotPaired:
		return fault.New(fault.NotPaired, fmt.Sprintf("%q was refused: %v", name, err))
	case !isReset || reset.Reason >= session.ServiceRefused:
		return err
	case reset.Reason == session.NoService:
		return fault.Quoting(fault.UnknownService, "nothing on the peer listens on %q; start the service there first, for example with nfcsec listen", name)
	case reset.Reason == session.NotPaired:
		return fault.New(fault.NotPaired, fmt.Sprintf("the peer's service %q takes only devices that it is paired with%s; run nfcsec pair on both", name, b.whyNoMember(s)))
	}
	return fault.Quoting(fault.Refused, "the peer's service %q refused the channel; it may be waiting for another device", name)
}
