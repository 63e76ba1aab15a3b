package pcsctest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
)

// A Card answers every command with one status word.
type Card struct {
	ATR, Status []byte
}

// Poll implements Antenna.
func (c Card) Poll(context.Context) []byte { return c.ATR }

// PowerOff implements Antenna.
func (Card) PowerOff() {}

// Transmit implements Antenna.
func (c Card) Transmit(context.Context, []byte) ([]byte, error) { return c.Status, nil }

var errLost = errors.New("the hook has lost the exchange")

// An Exchange is an APDU and its answer, which is nil until it comes.
type Exchange struct{ Command, Answer []byte }

// A Spy records what crosses an antenna.
type Spy struct {
	Antenna

	mu        sync.Mutex
	exchanges []*Exchange
	polls     int
	hook      func(n int, answered bool) (lose bool)
	changed   chan struct{} // nil while nobody waits
}

// SetHook forgets the exchanges so far. From now on, hook is called with the number of each,
// from 0, before its command is sent and again once the card has answered. It may lose either.
func (s *Spy) SetHook(hook func(n int, answered bool) (lose bool)) {
	s.note(func() { s.exchanges, s.hook = nil, hook })
}

func (s *Spy) note(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if change(); s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// Poll implements Antenna.
func (s *Spy) Poll(ctx context.Context) []byte {
	defer s.note(func() { s.polls++ })
	return s.Antenna.Poll(ctx)
}

// Transmit implements Antenna.
func (s *Spy) Transmit(ctx context.Context, apdu []byte) (answer []byte, err error) {
	e := &Exchange{Command: bytes.Clone(apdu)}
	s.mu.Lock()
	n, hook := len(s.exchanges), s.hook
	s.exchanges = append(s.exchanges, e)
	s.mu.Unlock()
	defer s.note(func() { e.Answer = bytes.Clone(answer) })
	if hook != nil && hook(n, false) {
		return nil, errLost
	}
	if answer, err = s.Antenna.Transmit(ctx, apdu); err == nil && hook != nil && hook(n, true) {
		return nil, errLost
	}
	return answer, err
}

// Exchanges returns those so far.
func (s *Spy) Exchanges() (list []Exchange) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.exchanges {
		list = append(list, *e)
	}
	return list
}

// AwaitPolls waits until the card has been looked for n more times. pcscd does so every 400 ms.
func (s *Spy) AwaitPolls(ctx context.Context, n int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for until := s.polls + n; s.polls < until; s.mu.Lock() {
		if s.changed == nil {
			s.changed = make(chan struct{})
		}
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			s.mu.Lock()
			return fmt.Errorf("waiting for pcscd to look for the card: %w", context.Cause(ctx))
		}
	}
	return nil
}
