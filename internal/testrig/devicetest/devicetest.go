// Package devicetest joins two of package device as reader and card, by their public calls alone.
package devicetest

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/embedded"
	"github.com/nfcsecd/nfcsecd/socket"
)

var errLifted = errors.New("the card was lifted")

// A Pair is the reader "a" and the card "b". It has the calls of sockettest.Pair.
type Pair struct {
	Reader, Card *device.Device
	A, B         socket.Client

	t    testing.TB
	slow atomic.Bool

	mu   sync.Mutex
	part func() // nil while the devices are apart
}

// Open returns a device with no transport, which is closed when t ends.
func Open(t testing.TB, name string) *device.Device {
	d, err := device.Open(device.Config{StateDir: t.TempDir(), Name: name})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { // A test that cares about delivery has called Close itself.
		_ = (*embedded.Device)(d).Engine().Stop()
		_ = d.Close()
	})
	return d
}

// NewPair opens two devices that are apart.
func NewPair(t testing.TB) *Pair {
	p := &Pair{Reader: Open(t, "a"), Card: Open(t, "b"), t: t}
	p.A, p.B = p.Reader.Client(), p.Card.Client()
	t.Cleanup(p.Part)
	return p
}

// Slow gives the link 10 kB/s from now on.
func (p *Pair) Slow() { p.slow.Store(true) }

// Touch returns once each device that is open has seen the other.
func (p *Pair) Touch() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.part != nil {
		return
	}
	var lifted atomic.Bool
	var reading sync.WaitGroup
	reading.Go(func() {
		_ = p.Reader.RunReader(context.Background(), func(command []byte) ([]byte, error) { // It ends with the tap.
			if lifted.Load() {
				return nil, errLifted
			}
			return p.answer(command), nil
		})
	})
	p.part = func() {
		lifted.Store(true)
		reading.Wait()
		p.Card.ReaderLost()
	}
	p.awaitLink(p.A)
	p.awaitLink(p.B)
}

func (p *Pair) answer(command []byte) []byte {
	const timePerByte = 100 * time.Microsecond
	answer := p.Card.AnswerAPDU(command)
	if p.slow.Load() {
		time.Sleep(time.Duration(len(command)+len(answer)) * timePerByte)
	}
	return answer
}

func (p *Pair) awaitLink(client socket.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	isLinked := func(peer socket.PeerStatus) bool { return peer.State == report.Linked }
	for status, err := range client.Watch(ctx) {
		if ctx.Err() != nil {
			p.t.Error("the devices did not link")
		}
		if err != nil || slices.ContainsFunc(status.Peers, isLinked) {
			return
		}
	}
}

// Part returns once both devices have lost the link.
func (p *Pair) Part() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.part != nil {
		p.part()
		p.part = nil
	}
}
