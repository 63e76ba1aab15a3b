// Package polled makes a link of any medium on which the initiator sends one message
// and gets one back, and the target can send only in answer.
package polled

import (
	"net"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

// GoodbyeTime is how long a link that is ending may take to send its last PDUs.
const GoodbyeTime = 1500 * time.Millisecond

// A Medium carries one PDU in each message. An empty message means "nothing to send".
type Medium struct {
	Info link.Info

	// First is, for a target, the initiator's first message.
	First []byte

	// Exchange sends a message and returns the peer's next: for an initiator the answer,
	// and for a target the next request. It is never called twice at once.
	Exchange func([]byte) ([]byte, error)

	// Abort makes Exchange fail, now and from now on.
	Abort func()
}

// In a polledLink each write is one exchange, whose result is the next read.
type polledLink struct {
	medium    Medium
	received  chan []byte
	stopped   chan struct{}
	interrupt func()
}

// New returns the link on a medium.
func New(m Medium) link.Link {
	m.Info.Polled = true
	l := &polledLink{medium: m, received: make(chan []byte, 1), stopped: make(chan struct{})}
	l.interrupt = sync.OnceFunc(func() {
		close(l.stopped)
		time.AfterFunc(GoodbyeTime, m.Abort)
	})
	if !m.Info.Initiator {
		l.received <- m.First
	}
	return l
}

func (l *polledLink) Info() link.Info { return l.medium.Info }
func (l *polledLink) Interrupt()      { l.interrupt() }

func (l *polledLink) WritePDU(pdu []byte) error {
	next, err := l.medium.Exchange(pdu)
	if err != nil {
		return err
	}
	select {
	case l.received <- next:
	case <-l.stopped:
	}
	return nil
}

func (l *polledLink) ReadPDU() ([]byte, error) {
	select {
	case pdu := <-l.received:
		return pdu, nil
	case <-l.stopped:
		return nil, net.ErrClosed
	}
}
