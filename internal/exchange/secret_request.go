package exchange

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// A SecretRequest is one caller's wait for a secret with the peer of a session.
//
// From version 3, the exchange starts with a quick round. The SCH's Recipient, which is
// confirmed first, invokes an SSE without waiting for the stream. Each side then writes
// the binding of the SSE that it has, or zeros. If the two are not the same SSE, the
// exchange goes on step by step.
//
// Nothing says which caller that SSE is for. So only a request that is alone on its side
// invokes one or guesses, and any other writes zeros.
type SecretRequest struct {
	owner      *Secrets
	session    session.Carrier
	oneSSE     chan struct{} // holds a value while an SSE runs; a session's requests share it
	quickRound bool
	alone      bool
	ahead      chan secure.Secret // delivers the SSE that this side has invoked, or none
	stop       context.CancelFunc
}

// Secrets keeps one daemon's requests for secrets out of each other's way. The zero value
// is ready to use.
type Secrets struct {
	mu   sync.Mutex
	open []*SecretRequest
}

// Request starts what can be done before there is a stream. Call Close afterwards.
func (all *Secrets) Request(ctx context.Context, s session.Carrier) *SecretRequest {
	r := &SecretRequest{owner: all, session: s, oneSSE: make(chan struct{}, 1), quickRound: s.Peer().Can.QuickSecret, alone: true, ahead: make(chan secure.Secret)}
	all.mu.Lock()
	defer all.mu.Unlock()
	if i := slices.IndexFunc(all.open, func(other *SecretRequest) bool { return other.session == s }); i >= 0 {
		r.oneSSE, r.alone = all.open[i].oneSSE, false
	}
	all.open = append(all.open, r)
	ctx, r.stop = context.WithCancel(ctx)
	if r.quickRound && r.alone {
		go r.invokeAhead(ctx)
	}
	return r
}

// Close destroys a secret that was agreed and not used.
func (r *SecretRequest) Close() {
	r.stop()
	r.owner.mu.Lock()
	defer r.owner.mu.Unlock()
	r.owner.open = slices.DeleteFunc(r.owner.open, func(other *SecretRequest) bool { return other == r })
}

// invokeAhead keeps an SSE ready in each SCH whose Recipient this side is, until it is
// taken. The peer's copy does not outlast the SCH.
func (r *SecretRequest) invokeAhead(ctx context.Context) {
	for ctx.Err() == nil {
		secrets, relinked := r.session.Secrets()
		var secret secure.Secret
		if !secrets.SCHSender {
			if release, err := r.oneSSEAtATime(ctx); err == nil {
				secret, _ = secrets.Invoke(ctx) // After a failure, the exchange goes step by step.
				release()
			}
		}
		select {
		case r.ahead <- secret:
			return
		case <-relinked:
		case <-ctx.Done():
		}
		clear(secret.Value)
	}
}

// Agree returns the secret for the callers at the two ends of st, and finishes st.
func (r *SecretRequest) Agree(ctx context.Context, st *session.Stream) (secret []byte, err error) {
	if r.quickRound {
		err = resetOnFailure(ctx, st, func() error { secret, err = r.runQuickRound(ctx, st); return err })
		if err != nil || secret != nil {
			st.CloseWrite()
			return secret, err
		}
	}
	err = run(ctx, st, func() error { secret, err = r.agreeStepByStep(ctx, st); return err })
	return secret, err
}

// runQuickRound returns nil, and no error, if the two sides do not have the same SSE.
func (r *SecretRequest) runQuickRound(ctx context.Context, st *session.Stream) ([]byte, error) {
	var secret secure.Secret
	if r.alone {
		secret = r.session.WithPairKey(r.candidate(ctx, st))
	}
	theirs, err := writeThenRead(st, paddedBinding(secret), bindingLen)
	if err != nil || secret.Value == nil || !bytes.Equal(theirs, paddedBinding(secret)) {
		clear(secret.Value)
		return nil, err
	}
	return secret.Value, nil
}

// candidate returns the SSE that this side has invoked, or else the one that the peer
// invokes. It stops waiting for that when the peer writes, which it does only after its
// SSE has ended.
func (r *SecretRequest) candidate(ctx context.Context, st *session.Stream) (secret secure.Secret) {
	select {
	case secret = <-r.ahead:
	case <-ctx.Done():
	}
	secrets := r.current()
	if secret.Value != nil || !secrets.SCHSender {
		return secret
	}
	waiting, stop := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer stop()
	watcher.Go(func() {
		_, _ = st.Peek(waiting) // The read that follows reports an error.
		stop()
	})
	secret, _ = secrets.Await(waiting)
	return secret
}
