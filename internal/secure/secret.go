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

// Secrets is the SSE beside one SCH. It gives only secrets that were agreed with
// that SCH's suite and, if the suite has identities, with its peer.
type Secrets struct {
	requests chan chan<- outcome
	received chan Secret // the latest that the peer invoked
	ended    chan struct{}
}

type outcome struct {
	secret Secret
	err    error
}

func newSecrets() *Secrets {
	return &Secrets{requests: make(chan chan<- outcome), received: make(chan Secret, 1), ended: make(chan struct{})}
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
func (s *Secrets) Await(ctx context.Context) (Secret, error) {
	select {
	case secret := <-s.received:
		return secret, nil
	case <-s.ended:
		return Secret{}, errNoChannel
	case <-ctx.Done():
		return Secret{}, context.Cause(ctx)
	}
}

// Waiting reports whether Await would return a secret at once.
func (s *Secrets) Waiting() bool { return len(s.received) > 0 }

// Take returns the peer's latest secret if it has this binding, and otherwise
// destroys it and returns nil.
func (s *Secrets) Take(binding []byte) []byte {
	select {
	case secret := <-s.received:
		if bytes.Equal(secret.Binding, binding) {
			return secret.Value
		}
		clear(secret.Value)
	default:
	}
	return nil
}

// An invocation is an SSE that this side began and that has not ended.
type invocation struct {
	answer   chan<- outcome
	deadline time.Time
}

// secretRequests delivers the next Invoke, once one can be begun.
func (c *carrier) secretRequests() <-chan chan<- outcome {
	if c.secrets == nil || c.invocation != nil {
		return nil
	}
	return c.secrets.requests
}

func (c *carrier) invokeSecret(now time.Time, answer chan<- outcome) {
	c.endSSE() // Anyone in range may have left one half done.
	c.invocation = &invocation{answer, now.Add(handshakeTimeout)}
	out := c.entity.Invoke(nfcsec.SSE, c.entity.Info(nfcsec.SCH).PID)
	c.pipe.queue(out.PDU)
	if out.Err != nil {
		c.answer(outcome{err: out.Err})
	}
}

// handleSSE follows a PDU of the SSE.
func (c *carrier) handleSSE(out nfcsec.Output) {
	if out.Err != nil {
		c.answer(outcome{err: out.Err})
	}
	if out.Confirm != nfcsec.Established {
		return
	}
	info, channel := c.entity.Info(nfcsec.SSE), c.entity.Info(nfcsec.SCH)
	if c.secrets == nil || info.PID != channel.PID || !bytes.Equal(info.PeerKey, channel.PeerKey) {
		c.abandonSecret(errOtherPeer)
		return
	}
	secret := Secret{Value: c.entity.RetrieveSecret().Data, Binding: info.Binding}
	if c.invocation != nil {
		c.endSSE()
		c.answer(outcome{secret: secret})
		return
	}
	c.flood.refund() // Programs may ask for secrets as fast as they like.
	c.secrets.Take(nil)
	c.secrets.received <- secret
}

func (c *carrier) answer(o outcome) {
	if c.invocation != nil {
		c.invocation.answer <- o
		c.invocation = nil
	}
}

func (c *carrier) endSSE() { c.pipe.queue(c.entity.Terminate(nfcsec.SSE).PDU) }

func (c *carrier) abandonSecret(reason error) {
	c.endSSE()
	c.answer(outcome{err: reason})
}

// closeSecrets destroys what belongs to an SCH that has ended.
func (c *carrier) closeSecrets() {
	c.abandonSecret(errNoChannel)
	c.secrets.Take(nil)
	close(c.secrets.ended)
	c.secrets = nil
}
