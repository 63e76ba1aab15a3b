package dep

import (
	"bytes"
	"fmt"
	"io"
	"sync"
	"time"
)

// An air joins an initiator's transport to a target's. A frame that nobody is
// waiting for is lost.
type air struct {
	there, back chan []byte // nil stands for a damaged frame
	closed      chan struct{}
	mu          sync.Mutex
	spoil       func(frame []byte) (arrives []byte, lost bool)
	frames      []string
	rates       [2]Rate
}

func newAir() *air {
	return &air{there: make(chan []byte), back: make(chan []byte), closed: make(chan struct{})}
}

type end struct {
	*air
	side int
}

func (a *air) initiator() end { return end{a, 0} }
func (a *air) target() end    { return end{a, 1} }

func (e end) SetRate(r Rate) error { e.rates[e.side] = r; return nil }

func (e end) Exchange(frame []byte, wait time.Duration) ([]byte, error) {
	out, in := e.there, e.back
	if e.side == 1 {
		out, in = in, out
	}
	if frame != nil {
		time.Sleep(time.Millisecond)
		e.mu.Lock()
		e.frames = append(e.frames, fmt.Sprintf("%x", frame))
		arrives, lost := bytes.Clone(frame), false
		if e.spoil != nil {
			arrives, lost = e.spoil(arrives)
		}
		e.mu.Unlock()
		if lost {
			out = nil
		}
		select {
		case out <- arrives:
		default:
		}
	}
	select {
	case b := <-in:
		if b == nil {
			return nil, ErrDamaged
		}
		return b, nil
	case <-time.After(wait):
		return nil, ErrTimeout
	case <-e.closed:
		return nil, io.ErrClosedPipe
	}
}
