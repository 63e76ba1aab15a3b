package node

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

const (
	// meetPrefix starts the name of a stream for two programs that have called Meet.
	meetPrefix = "meet/"

	// The side that opened such a stream writes goAhead once it has taken the stream as its
	// channel. Until then that side could still take another stream, on a second link.
	goAhead = 'y'
)

var errNoMeet = fault.New(fault.Failed, "the peer's nfcsecd is older, and cannot meet; upgrade it, or listen on one side and connect on the other")

// Meet waits until a program on the peer has asked for the same name, and returns the one channel
// between the two. Exactly one of the programs is first.
func (n *Node) Meet(ctx context.Context, asked Request) (*Channel, error) {
	r, err := n.beginChannel(asked, trust.Share, new(Early))
	if err != nil {
		return nil, err
	}
	defer r.end()
	release, err := n.names.reserve(meetPrefix+r.Name, r)
	if err != nil {
		return nil, err
	}
	defer release()
	if n.config.Plain {
		return r.takePlainChannel(ctx)
	}
	var channel *Channel
	err = r.withPeer(ctx, func(ctx context.Context, c session.Carrier) (err error) {
		channel, err = r.meetOn(ctx, c)
		return err
	})
	return channel, err
}

// meetOn is one attempt.
func (r *request) meetOn(ctx context.Context, c session.Carrier) (*Channel, error) {
	if !c.Peer().Can.Meet {
		return nil, errNoMeet
	}
	l, err := r.findPartner(ctx, c, meetPrefix+r.Name)
	if err != nil {
		return nil, err
	}
	st := l.stream
	var channel *Channel
	err = settle(ctx, st)
	if err == nil {
		channel, err = r.newChannel(st.Carrier(), func() (*lease, error) { return l, nil })
	}
	if err == nil {
		return channel, nil
	}
	defer st.Reset(session.Aborted)
	if withdrawn(st, err) || st.Carrier().Err() != nil {
		return nil, errWithdrawn
	}
	return nil, l.explain(err)
}

// settle writes or reads goAhead.
func settle(ctx context.Context, st *session.Stream) error {
	if st.Local() {
		if _, err := st.Write([]byte{goAhead}); err != nil {
			return errWithdrawn
		}
		return nil
	}
	if _, err := st.Peek(ctx); err != nil {
		return err
	}
	_, err := st.Read(make([]byte, 1))
	return err
}
