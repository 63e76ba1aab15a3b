package broker

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// secretPrefix starts the name of a secret's stream. No service name has a slash.
const secretPrefix = "secret/"

// Secret waits until a program on the peer has asked for the same name, and returns
// a fresh secret that only the two programs get. The caller should wipe it.
func (b *Broker) Secret(ctx context.Context, r Request) (secret []byte, with Peer, err error) {
	r.serves = r.Peer == "" // A program that names its peer has chosen it for this secret.
	release, err := b.prepare(ctx, &r, true)
	if err != nil {
		return nil, with, err
	}
	defer func() { b.releaseSecret(r, release, err == nil) }()
	unreserve, err := b.reserve(b.mode.secretName(r.Name), r)
	if err != nil {
		return nil, with, err
	}
	defer unreserve()
	err = b.withPeer(ctx, r, func(ctx context.Context, s session.Carrier) (err error) {
		if secret, s, err = b.mode.agreeSecret(ctx, r, s); err != nil {
			return err
		}
		with = b.describeFor(r, s)
		if in, ok := s.(*session.Session); ok {
			with.PostQuantum = r.pending.streams[in].PostQuantum() // Only the request itself changes that map.
		}
		if err = b.checkTrust(r, s); err != nil { // The peer was unpaired meanwhile.
			clear(secret)
			secret = nil
		}
		return err
	})
	if err == nil {
		b.record(b.log, "secret agreed", with.ID, serviceOf(r.Name), userOf(r.Caller))
	}
	return secret, with, err
}

// releaseSecret keeps a request that has succeeded pending until the peer has its last frames.
// If the peer is unpaired before that, they are not sent again.
func (b *Broker) releaseSecret(r Request, release func(), succeeded bool) {
	if !succeeded {
		release()
		return
	}
	go func() {
		defer release()
		for _, st := range r.pending.streams { // Only the request itself changes that map.
			_ = st.Flush(context.Background()) // It returns when the session ends, at the latest.
		}
	}()
}

func (m sessionMode) agreeSecret(ctx context.Context, r Request, c session.Carrier) ([]byte, session.Carrier, error) {
	request := m.secrets.Request(ctx, c.(*session.Session))
	defer request.Close()
	st, err := m.meet(ctx, r, c, m.secretName(r.Name))
	if err != nil {
		return nil, nil, err
	}
	if st.Carrier() != c {
		request = m.secrets.Request(ctx, st.Session())
		defer request.Close()
	}
	secret, err := request.Agree(ctx, st)
	switch {
	case err == nil:
		return secret, st.Carrier(), nil
	case withdrawn(st, err):
		return nil, nil, errWithdrawn
	}
	clear(secret)
	return nil, nil, noRetry{err}
}
