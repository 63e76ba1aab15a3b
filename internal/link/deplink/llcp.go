package deplink

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/polled"
	"github.com/nfcsecd/nfcsecd/llcp"
)

const (
	lookupTimeout = 3 * time.Second
	writeTimeout  = 5 * time.Second

	// On an idle link, an initiator waits this long for data before it sends a SYMM.
	idleDelay = 10 * time.Millisecond

	// These many datagrams may wait to be sent, and to be read. With more to be read,
	// the link pauses.
	sendQueue, receiveQueue = 8, 256
)

// disconnect ends the whole link.
var disconnect = pdu{managementSAP, llcp.DISC, managementSAP, nil}

// An llcpLink carries each PDU in one LLCP datagram. One goroutine keeps the
// exchanges going, since a link that pauses times out.
type llcpLink struct {
	conn    Conn
	miu     int
	manager *manager // owned by that goroutine

	peerOffers atomic.Bool // the peer has said that it has the service

	out, in chan []byte
	ready   chan struct{} // closed once both lookups are done
	closing chan struct{}
	ended   chan struct{}
	err     error // why, once ended is closed

	interrupted context.Context
	interrupt   context.CancelFunc
}

func startLLCP(c Conn) (*llcpLink, error) {
	miu, err := peerMIU(c.peer.General)
	if err != nil {
		return nil, err
	}
	l := &llcpLink{
		conn: c, miu: min(miu, localMIU), manager: newManager(),
		out: make(chan []byte, sendQueue), in: make(chan []byte, receiveQueue),
		ready: make(chan struct{}), closing: make(chan struct{}), ended: make(chan struct{}),
	}
	l.interrupted, l.interrupt = context.WithCancel(context.Background())
	go func() {
		defer close(l.ended)
		l.err = l.run()
	}()
	return l, nil
}

func (l *llcpLink) run() error {
	markReady := sync.OnceFunc(func() { close(l.ready) })
	received, idle := l.conn.first.Data, false
	for first := true; ; first = false {
		if !first || !l.conn.initiator {
			if err := l.deliver(received); errors.Is(err, link.ErrNoService) {
				_, _ = l.conn.exchange(dep.Message{Data: disconnect.encode()}) // The link ends even if the peer misses this.
				return err
			} else if err != nil {
				return err
			}
		}
		l.peerOffers.Store(l.manager.peerSAP != 0)
		if l.manager.ready() {
			markReady()
		}
		next := l.next(idle && l.conn.initiator)
		m, err := l.conn.exchange(dep.Message{Data: next.encode()})
		switch {
		case err != nil:
			return err
		case next.typ == llcp.DISC:
			return net.ErrClosed
		}
		received, idle = m.Data, next.typ == llcp.SYMM && len(m.Data) == headerSize
	}
}

func (l *llcpLink) deliver(message []byte) error {
	datagrams, err := l.manager.receive(message)
	for _, d := range datagrams {
		select {
		case l.in <- d:
		case <-l.interrupted.Done():
		}
	}
	return err
}

// next returns the PDU to send. With wait, it gives data some time to come.
func (l *llcpLink) next(wait bool) pdu {
	if m := l.manager; len(m.control) > 0 {
		next := m.control[0]
		m.control = m.control[1:]
		return next
	}
	datagram := func(payload []byte) pdu { return pdu{l.manager.peerSAP, llcp.UI, serviceSAP, payload} }
	select {
	case payload := <-l.out:
		return datagram(payload)
	default:
	}
	select {
	case <-l.closing:
		if len(l.out) == 0 {
			return disconnect
		}
	default:
	}
	if wait {
		select {
		case payload := <-l.out:
			return datagram(payload)
		case <-time.After(idleDelay):
		}
	}
	return pdu{typ: llcp.SYMM}
}

func (l *llcpLink) awaitLookups(ctx context.Context) error {
	select {
	case <-l.ready:
		return nil
	case <-l.ended:
		if errors.Is(l.err, link.ErrNotPeer) {
			return l.err
		}
		return fmt.Errorf("%w (%w)", link.ErrLost, l.err)
	case <-time.After(lookupTimeout):
		if l.peerOffers.Load() {
			return link.ErrNoLookup
		}
		return link.ErrNoService
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// close sends what is queued and then DISC, and waits until the connection is free.
func (l *llcpLink) close() {
	l.interrupt()
	close(l.closing)
	defer time.AfterFunc(polled.GoodbyeTime, l.conn.abort).Stop()
	<-l.ended
}

func (l *llcpLink) Interrupt() { l.interrupt() }

func (l *llcpLink) Info() link.Info {
	return link.Info{Adapter: l.conn.adapter, Initiator: l.conn.initiator, FramePDU: min(l.miu, link.DEPFrame-headerSize), MaxPDU: l.miu, FrameSize: link.DEPFrame}
}

func (l *llcpLink) ReadPDU() ([]byte, error) {
	select {
	case pdu := <-l.in:
		return pdu, nil
	case <-l.interrupted.Done():
		return nil, net.ErrClosed
	case <-l.ended:
		if len(l.in) > 0 { // What arrived before the end is still delivered.
			return <-l.in, nil
		}
		return nil, l.err
	}
}

func (l *llcpLink) WritePDU(pdu []byte) error {
	select {
	case l.out <- pdu:
		return nil
	case <-l.ended:
		return l.err
	case <-time.After(writeTimeout):
		return os.ErrDeadlineExceeded
	}
}
