// Package linktest has a link in memory, for tests under testing/synctest, and the test
// that every link must pass.
package linktest

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

// An Air is the settings and the fate of one link.
type Air struct {
	Info    link.Info     // of the initiator
	Delay   time.Duration // added to each PDU's time, without occupying the air
	PerByte time.Duration // how long each byte takes; the two directions share the air

	// Filter, if set, returns what arrives in place of each PDU.
	Filter func(pdu []byte, fromInitiator bool) [][]byte

	mu   sync.Mutex
	free time.Time // when the air is next unused
	ctx  context.Context
	cut  context.CancelFunc

	there, back chan arrival
}

// Ends starts the link.
func (a *Air) Ends() (initiator, target link.Link) {
	a.ctx, a.cut = context.WithCancel(context.Background())
	a.there, a.back = make(chan arrival, 1024), make(chan arrival, 1024)
	return a.end(true, a.back, a.there), a.end(false, a.there, a.back)
}

// Inject delivers a PDU that neither end sent.
func (a *Air) Inject(pdu []byte, toInitiator bool) {
	if toInitiator {
		a.back <- arrival{pdu: pdu}
	} else {
		a.there <- arrival{pdu: pdu}
	}
}

// Cut parts the devices. What is on its way is lost.
func (a *Air) Cut() { a.cut() }

func (a *Air) end(initiator bool, in, out chan arrival) *end {
	e := &end{air: a, initiator: initiator, in: in, out: out}
	e.reading, e.interrupt = context.WithCancel(a.ctx)
	return e
}

type arrival struct {
	pdu []byte
	at  time.Time
}

type end struct {
	air       *Air
	initiator bool
	in, out   chan arrival
	reading   context.Context
	interrupt context.CancelFunc
}

func (e *end) Info() link.Info {
	info := e.air.Info
	info.Initiator = e.initiator
	return info
}

func (e *end) Interrupt() { e.interrupt() }

func (e *end) ReadPDU() ([]byte, error) {
	select {
	case next := <-e.in:
		select {
		case <-time.After(time.Until(next.at)):
			return next.pdu, nil
		case <-e.reading.Done():
		}
	case <-e.reading.Done():
	}
	return nil, io.ErrClosedPipe
}

func (e *end) WritePDU(pdu []byte) error {
	a := e.air
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ctx.Err() != nil {
		return io.ErrClosedPipe
	}
	if len(pdu) > a.Info.MaxPDU {
		panic("a PDU is longer than the link allows")
	}
	arrives := [][]byte{pdu}
	if a.Filter != nil {
		arrives = a.Filter(pdu, e.initiator)
	}
	for _, pdu := range arrives {
		a.free = time.Now().Add(max(0, time.Until(a.free)) + time.Duration(len(pdu))*a.PerByte)
		select {
		case e.out <- arrival{pdu, a.free.Add(a.Delay)}:
		default:
			panic("the sender has overrun the link's queue")
		}
	}
	return nil
}
