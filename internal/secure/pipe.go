package secure

import (
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// maxQueued is how many PDUs may wait for the link before reading pauses. Only
// a peer that provokes answers faster than the link takes them gets there.
const maxQueued = 16

// A pipe turns a link's blocking calls into channels, so that the endpoint goes
// on reading while a write waits.
type pipe struct {
	link   link.Link
	in     chan []byte
	out    chan []byte
	failed chan error
	done   chan struct{}
	wg     sync.WaitGroup

	queued         [][]byte
	sent, received uint64
}

func startPipe(l link.Link) *pipe {
	p := &pipe{link: l, in: make(chan []byte), out: make(chan []byte), failed: make(chan error, 2), done: make(chan struct{})}
	p.wg.Go(p.read)
	p.wg.Go(p.write)
	return p
}

func (p *pipe) read() {
	for {
		pdu, err := p.link.ReadPDU()
		if err != nil {
			p.failed <- err
			return
		}
		select {
		case p.in <- pdu:
		case <-p.done:
			return
		}
	}
}

func (p *pipe) write() {
	var err error
	for pdu := range p.out {
		if err != nil {
			continue
		}
		if err = p.link.WritePDU(pdu); err != nil {
			p.failed <- err
		}
	}
}

// queue adds pdu, unless it is nil, to what will be sent.
func (p *pipe) queue(pdu []byte) {
	if pdu == nil {
		return
	}
	// Packets and greetings are padded, and no other handshake PDU has an unsendable length.
	// That leaves ERROR, whose text is shortened by one character.
	if p.link.Info().Unsendable.Has(len(pdu)) {
		if parsed, err := nfcsec.ParsePDU(pdu); err == nil && parsed.Type == nfcsec.TypeError {
			pdu = append(pdu[:len(pdu)-2], 0)
		}
	}
	p.queued = append(p.queued, pdu)
}

// pending returns the next PDU and the channel that takes it, or two nils.
// After the send, call taken.
func (p *pipe) pending() (chan<- []byte, []byte) {
	if len(p.queued) == 0 {
		return nil, nil
	}
	return p.out, p.queued[0]
}

func (p *pipe) taken() { p.queued, p.sent = p.queued[1:], p.sent+1 }

func (p *pipe) state() queueState {
	switch {
	case len(p.queued) > 0:
		return queueBusy
	case p.sent == p.received:
		return queueAnswered
	case p.sent < p.received:
		return queueOwing
	}
	return queueEmpty
}

// reader returns the channel of received PDUs, or nil while too many wait to be sent.
func (p *pipe) reader() <-chan []byte {
	if len(p.queued) >= maxQueued {
		return nil
	}
	return p.in
}

// stop hands what is queued to the link and waits for both goroutines.
func (p *pipe) stop() {
	close(p.done)
	p.link.Interrupt()
	for _, pdu := range p.queued {
		p.out <- pdu
	}
	close(p.out)
	p.wg.Wait()
}
