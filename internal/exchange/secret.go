package exchange

import (
	"bytes"
	"context"
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

const (
	bindingLen = 32

	// An SSE fails if the link is lost during it, so it is tried several times.
	maxSecretTries = 8
)

var errNoSecret = errors.New("no secret could be agreed; hold the devices still and try again")

func (r *SecretRequest) current() *secure.Secrets {
	secrets, _ := r.session.Secrets()
	return secrets
}

// agreeStepByStep runs an SSE for the callers at the two ends of st. The opener invokes
// it and names it by its binding, inside the SCH; the other side says whether that is
// the one it has.
func (r *SecretRequest) agreeStepByStep(ctx context.Context, st *session.Stream) ([]byte, error) {
	step := r.takeSecret
	if st.Local() {
		step = r.offerSecret
	}
	for range maxSecretTries {
		if secret, err := step(ctx, st); secret != nil || err != nil {
			return secret, err
		}
	}
	return nil, errNoSecret
}

// oneSSEAtATime waits until no other SSE of this side is under way or unclaimed, because
// the peer keeps only the latest secret.
func (r *SecretRequest) oneSSEAtATime(ctx context.Context) (release func(), err error) {
	select {
	case r.oneSSE <- struct{}{}:
		return func() { <-r.oneSSE }, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// paddedBinding returns the secret's binding, or zeros if there is no secret.
func paddedBinding(secret secure.Secret) []byte {
	binding := make([]byte, bindingLen)
	copy(binding, secret.Binding)
	return binding
}

// offerSecret returns nil, and no error, if the try failed.
func (r *SecretRequest) offerSecret(ctx context.Context, st *session.Stream) ([]byte, error) {
	release, err := r.oneSSEAtATime(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	// After a failure, send a binding of zeros. The peer's "no" arrives only once the
	// link is back, which is when to try again.
	secret, _ := r.current().Invoke(ctx)
	secret = r.session.WithPairKey(secret)
	answer, err := writeThenRead(st, paddedBinding(secret), 1)
	if err != nil || answer[0] != yes {
		clear(secret.Value)
		return nil, err
	}
	return secret.Value, nil
}

func (r *SecretRequest) takeSecret(_ context.Context, st *session.Stream) ([]byte, error) {
	binding, err := writeThenRead(st, nil, bindingLen)
	if err != nil {
		return nil, err
	}
	latest := r.session.WithPairKey(r.current().Take())
	secret, answer := latest.Value, byte(yes)
	if secret == nil || !bytes.Equal(latest.Binding, binding) {
		clear(secret)
		secret, answer = nil, no
	}
	if _, err = st.Write([]byte{answer}); err == nil && answer == yes {
		st.CloseWrite()
		err = st.Flush(context.Background()) // The opener uses the secret only once it has our answer.
	}
	if err != nil {
		clear(secret)
		return nil, err
	}
	return secret, nil
}

// PlainSecret agrees a secret with a peer that has no session layer. The SCH's
// Sender invokes the SSE, unless the peer has already done so.
func PlainSecret(ctx context.Context, p session.Carrier) ([]byte, error) {
	secrets, _ := p.Secrets()
	agree := secrets.Await
	if secrets.SCHSender && !secrets.Waiting() {
		agree = secrets.Invoke
	}
	secret, err := agree(ctx)
	return secret.Value, err
}
