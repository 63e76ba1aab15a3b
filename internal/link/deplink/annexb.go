package deplink

import (
	"errors"
	"net"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

// annexBPDU fills four frames. In lock step a longer one would be faster, but at
// 1 kB/s two must cross before the peer counts as silent.
const annexBPDU = 4 * link.FrameSize

var errUnprotected = errors.New("the peer sent unprotected data, or an empty Protected PDU")

// An annexB carries each PDU in one chain of Protected PDUs. In both roles, each
// write is one exchange, whose result is the next read.
type annexB struct {
	conn      Conn
	received  chan dep.Message
	stopped   chan struct{}
	interrupt func()
}

// NewAnnexB returns the link on a connection whose ATRs both have the SEC bit.
func NewAnnexB(c Conn) link.Link {
	l := &annexB{conn: c, received: make(chan dep.Message, 1), stopped: make(chan struct{})}
	l.interrupt = sync.OnceFunc(func() {
		close(l.stopped)
		time.AfterFunc(goodbyeTime, c.abort)
	})
	if !c.initiator {
		l.received <- c.first
	}
	return l
}

func (l *annexB) Interrupt() { l.interrupt() }

func (l *annexB) Info() link.Info {
	c := l.conn
	return link.Info{
		Adapter: c.adapter, Initiator: c.initiator, FramePDU: annexBPDU, MaxPDU: annexBPDU,
		Turns: true, LocalID: c.local.NFCID3, PeerID: c.peer.NFCID3,
	}
}

func (l *annexB) WritePDU(pdu []byte) error {
	m, err := l.conn.exchange(dep.Message{Protected: len(pdu) > 0, Data: pdu})
	if err != nil {
		return err
	}
	select {
	case l.received <- m:
	case <-l.stopped:
	}
	return nil
}

func (l *annexB) ReadPDU() ([]byte, error) {
	select {
	case m := <-l.received:
		if m.Protected == (len(m.Data) == 0) {
			return nil, errUnprotected
		}
		return m.Data, nil
	case <-l.stopped:
		return nil, net.ErrClosed
	}
}
