package broker

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

const (
	// meetPrefix starts the name of a stream for two programs that have asked alike.
	meetPrefix = "meet/"

	// The side that opened such a stream writes goAhead once it has taken the stream as its
	// channel. Until then it could still take another, on a second link.
	goAhead = 'y'
)

var errNoMeet = fault.New(fault.Failed, "the peer's nfcsecd is older, and cannot meet; upgrade it, or listen on one side and connect on the other")

// Meet waits until a program on the peer has asked for the same name, and returns the one channel
// between the two. Exactly one of them is first.
func (b *Broker) Meet(ctx context.Context, r Request) (*Channel, error) {
	if err := b.mode.checkName(r.Name); err != nil {
		return nil, err
	}
	r.serves = r.Peer == "" // A program that names its peer has chosen it for this channel.
	release, err := b.prepare(ctx, &r, true)
	if err != nil {
		return nil, err
	}
	defer release()
	unreserve, err := b.reserve(meetPrefix+r.Name, r)
	if err != nil {
		return nil, err
	}
	defer unreserve()
	return b.mode.meetProgram(ctx, r)
}

func (m plainMode) meetProgram(ctx context.Context, r Request) (*Channel, error) {
	c, err := m.connect(ctx, r)
	if err == nil {
		c.First = c.Peer.Opener
	}
	return c, err
}

func (m sessionMode) meetProgram(ctx context.Context, r Request) (c *Channel, err error) {
	err = m.withPeer(ctx, r, func(ctx context.Context, carrier session.Carrier) error {
		if !carrier.(*session.Session).Peer().Can.Meet {
			return errNoMeet
		}
		st, err := m.meet(ctx, r, carrier, meetPrefix+r.Name)
		if err != nil {
			return err
		}
		if err = settle(ctx, st); err == nil {
			c, err = m.newChannel(r, st.Carrier(), func() (*session.Stream, error) { return st, nil })
		}
		if err != nil {
			defer st.Reset(session.Aborted)
		}
		if withdrawn(st, err) || err != nil && st.Carrier().Err() != nil {
			return errWithdrawn
		}
		return err
	})
	return c, err
}

// settle writes or reads goAhead.
func settle(ctx context.Context, st *session.Stream) error {
	if st.Local() {
		if _, err := st.Write([]byte{goAhead}); err != nil {
			return errWithdrawn
		}
		return nil
	}
	_, err := st.Peek(ctx)
	if err == nil {
		_, err = st.Read(make([]byte, 1))
	}
	return err
}
