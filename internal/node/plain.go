package node

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// With --plain, peers have no session layer. Each secure channel is then one stream, which goes
// to the first program that connects, accepts or meets.

// takePlainChannel waits for such a stream.
func (r *request) takePlainChannel(ctx context.Context) (*Channel, error) {
	ctx, cancel := r.withTimeout(ctx)
	defer cancel()
	var st *session.Stream
	var refusal error
	willDo := func(st *session.Stream) bool {
		if !r.onItsAdapter(st.Carrier().Peer()) || st.BrokenAndDrained() {
			return false
		}
		err := r.node.gate.check(st.Carrier(), r.want)
		if isVerdict(err) {
			refusal = err
		}
		return err == nil
	}
	err := r.node.Await(ctx, func() bool {
		st = r.node.names.take(willDo)
		return st != nil || refusal != nil && !r.Wait
	})
	if err != nil {
		return nil, err
	}
	if st == nil {
		return nil, refusal
	}
	channel, err := r.newChannel(st.Carrier(), func() (*lease, error) {
		return r.lease(st.Carrier(), func() (*session.Stream, error) { return st, nil })
	})
	if err != nil {
		st.Reset(reasonFor(err))
		return nil, err
	}
	channel.First = channel.Peer.Opener
	return channel, nil
}

// agreePlainSecret has no stream to lease, so it asks the gate once it has the secret.
func (r *request) agreePlainSecret(ctx context.Context, c session.Carrier) ([]byte, Partner, error) {
	secret, err := exchange.PlainSecret(ctx, c)
	if err != nil {
		return nil, Partner{}, err
	}
	grant, err := r.decide(c)
	if err != nil {
		clear(secret)
		return nil, Partner{}, err
	}
	return secret, partnerOf(c, grant), nil
}
