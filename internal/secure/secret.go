package secure

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

var (
	errNoChannel  = errors.New("the secure channel ended")
	errOtherPeer  = errors.New("the secret was agreed with another device or suite than the secure channel's")
	errSlowSecret = errors.New("the peer did not finish agreeing a secret")
)

// A Secret is the result of one SSE.
type Secret struct {
	Value   []byte
	Binding []byte // names the SSE, and is not secret
}

// Secrets runs the Shared Secret Service (SSE) beside one SCH. It gives only secrets that were agreed with
// that SCH's suite and, if the suite has identities, with its peer.
type Secrets struct {
	// SCHSender says that this side invoked the SCH, and so was the last to see it confirmed.
	SCHSender bool

	requests chan chan<- outcome
	received chan Secret // the latest that the peer invoked
	ended    chan struct{}
}

type outcome struct {
	secret Secret
	err    error
}

func newSecrets(sender bool) *Secrets {
	return &Secrets{SCHSender: sender, requests: make(chan chan<- outcome), received: make(chan Secret, 1), ended: make(chan struct{})}
}

// Invoke agrees a fresh secret as Sender. It takes at most handshakeTimeout once
// begun.
func (s *Secrets) Invoke(ctx context.Context) (Secret, error) {
	answer := make(chan outcome, 1)
	select {
	case s.requests <- answer:
		o := <-answer
		return o.secret, o.err
	case <-s.ended:
		return Secret{}, errNoChannel
	case <-ctx.Done():
		return Secret{}, context.Cause(ctx)
	}
}

// Await waits for a secret that the peer invoked. Each is given out once.
// One that is already there is returned even if ctx has ended.
func (s *Secrets) Await(ctx context.Context) (Secret, error) {
	select {
	case secret := <-s.received:
		return secret, nil
	case <-s.ended:
		return Secret{}, errNoChannel
	case <-ctx.Done():
	}
	select {
	case secret := <-s.received:
		return secret, nil
	default:
		return Secret{}, context.Cause(ctx)
	}
}

// Waiting reports whether Await would return a secret at once.
func (s *Secrets) Waiting() bool { return len(s.received) > 0 }

// Take returns the latest secret that the peer invoked, or a zero one.
func (s *Secrets) Take() Secret {
	select {
	case secret := <-s.received:
		return secret
	default:
		return Secret{}
	}
}

// An invocation is an SSE that this side began and that has not ended.
type invocation struct {
	answer   chan<- outcome
	deadline time.Time
}

// secretRequests delivers the next Invoke, once one can be begun.
func (e *endpoint) secretRequests() <-chan chan<- outcome {
	if e.secrets == nil || e.invocation != nil {
		return nil
	}
	return e.secrets.requests
}

func (e *endpoint) invokeSecret(now time.Time, answer chan<- outcome) {
	e.endSSE() // Anyone in range may have started an SSE and left it unfinished.
	e.invocation = &invocation{answer, now.Add(handshakeTimeout)}
	out := e.entity.Invoke(nfcsec.SSE, e.entity.Info(nfcsec.SCH).PID)
	e.pipe.queue(out.PDU)
	if out.Err != nil {
		e.answer(outcome{err: out.Err})
	}
}

// expireSecret abandons an invocation that has taken too long, and returns the
// deadline of one that has not.
func (e *endpoint) expireSecret(now time.Time) time.Time {
	if e.invocation == nil {
		return time.Time{}
	}
	if now.Before(e.invocation.deadline) {
		return e.invocation.deadline
	}
	e.abandonSecret(errSlowSecret)
	return time.Time{}
}

// handleSSE acts on what the entity made of a PDU of the SSE.
func (e *endpoint) handleSSE(out nfcsec.Output) {
	if out.Err != nil {
		e.answer(outcome{err: out.Err})
	}
	if out.Confirm != nfcsec.Established {
		return
	}
	info, channel := e.entity.Info(nfcsec.SSE), e.entity.Info(nfcsec.SCH)
	if e.secrets == nil || info.PID != channel.PID || !bytes.Equal(info.PeerKey, channel.PeerKey) {
		e.abandonSecret(errOtherPeer)
		return
	}
	secret := Secret{Value: e.entity.RetrieveSecret().Data, Binding: info.Binding}
	if e.invocation != nil {
		e.endSSE()
		e.answer(outcome{secret: secret})
		return
	}
	e.flood.refund() // A finished SSE with the peer is no flood, however often programs ask.
	clear(e.secrets.Take().Value)
	e.secrets.received <- secret
}

func (e *endpoint) answer(o outcome) {
	if e.invocation != nil {
		e.invocation.answer <- o
		e.invocation = nil
	}
}

func (e *endpoint) endSSE() { e.pipe.queue(e.entity.Terminate(nfcsec.SSE).PDU) }

func (e *endpoint) abandonSecret(reason error) {
	e.endSSE()
	e.answer(outcome{err: reason})
}

// closeSecrets destroys what belongs to an SCH that has ended.
func (e *endpoint) closeSecrets() {
	e.abandonSecret(errNoChannel)
	clear(e.secrets.Take().Value)
	close(e.secrets.ended)
	e.secrets = nil
}
