package session

import (
	"bytes"
	"context"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/secure"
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
	session    *Session
	quickRound bool
	alone      bool
	ahead      chan secure.Secret // delivers the SSE that this side has invoked, or none
	stop       context.CancelFunc
}

// RequestSecret starts what can be done before there is a stream. Call Close afterwards.
func (s *Session) RequestSecret(ctx context.Context) *SecretRequest {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.secretRequests++
	r := &SecretRequest{session: s, quickRound: s.version >= versionWithQuickSecret, alone: s.secretRequests == 1, ahead: make(chan secure.Secret)}
	ctx, r.stop = context.WithCancel(ctx)
	if r.quickRound && r.alone {
		go r.invokeAhead(ctx)
	}
	return r
}

// Close destroys a secret that was agreed and not used.
func (r *SecretRequest) Close() {
	r.stop()
	r.session.mu.Lock()
	defer r.session.mu.Unlock()
	r.session.secretRequests--
}

// invokeAhead keeps an SSE ready in each SCH whose Recipient this side is, until it is
// taken. The peer's copy does not outlast the SCH.
func (r *SecretRequest) invokeAhead(ctx context.Context) {
	for s := r.session; ctx.Err() == nil; {
		s.mu.Lock()
		secrets, relinked := s.secrets, s.relinked
		s.mu.Unlock()
		var secret secure.Secret
		if !secrets.SCHSender {
			if release, err := s.oneSSEAtATime(ctx); err == nil {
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
func (r *SecretRequest) Agree(ctx context.Context, st *Stream) (secret []byte, err error) {
	if r.quickRound {
		err = st.resetOnFailure(ctx, func() error { secret, err = r.runQuickRound(ctx, st); return err })
		if err != nil || secret != nil {
			st.CloseWrite()
			return secret, err
		}
	}
	err = st.runExchange(ctx, func() error { secret, err = st.agreeStepByStep(ctx); return err })
	return secret, err
}

// runQuickRound returns nil, and no error, if the two sides do not have the same SSE.
func (r *SecretRequest) runQuickRound(ctx context.Context, st *Stream) ([]byte, error) {
	var secret secure.Secret
	if r.alone {
		secret = r.candidate(ctx, st)
	}
	theirs, err := st.writeThenRead(paddedBinding(secret), bindingLen)
	if err != nil || secret.Value == nil || !bytes.Equal(theirs, paddedBinding(secret)) {
		clear(secret.Value)
		return nil, err
	}
	return secret.Value, nil
}

// candidate returns the SSE that this side has invoked, or else the one that the peer
// invokes. It stops waiting for that when the peer writes, which it does only after its
// SSE has ended.
func (r *SecretRequest) candidate(ctx context.Context, st *Stream) (secret secure.Secret) {
	select {
	case secret = <-r.ahead:
	case <-ctx.Done():
	}
	secrets := r.session.currentSecrets()
	if secret.Value != nil || !secrets.SCHSender {
		return secret
	}
	waiting, stop := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer stop()
	watcher.Go(func() {
		_, _ = st.peek(waiting) // The read that follows reports an error.
		stop()
	})
	secret, _ = secrets.Await(waiting)
	return secret
}
