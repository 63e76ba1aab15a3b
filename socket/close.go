package socket

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

const (
	// stallLimit is how long Close waits while the daemon takes none of the queued bytes.
	stallLimit = time.Minute
	// cancelLimit is how long a Close that cancels waits while no byte reaches the peer.
	cancelLimit = time.Second
	// checkPeriod is how often Close looks whether it should go on waiting.
	checkPeriod = 50 * time.Millisecond
)

var errUnconfirmed = &Error{Code: string(ErrTimeout), Message: "the peer has not confirmed delivery, and the daemon goes on sending"}

// Close finishes the channel, and ends any Read or Write. It then waits until the
// peer's daemon has handed every written byte to a program's socket, and returns nil
// only if it has.
//
// The wait ends at the write deadline, or after a minute without progress, with an
// error that matches os.ErrDeadlineExceeded. The daemon then goes on sending. To
// close without waiting, first set a write deadline that has passed.
//
// A Close that cuts a Read short is a cancellation, as when net/http times out. It waits
// only while the devices touch and bytes are moving. One that cuts a Write short waits
// for a second at most.
func (c *Conn) Close() error {
	cutsRead, cutsWrite := c.reading.Load() > 0, c.writing.Load() > 0
	switch {
	case !c.shutDown(): // The first Close may still be waiting.
		return &net.OpError{Op: "close", Net: "nfcsec", Err: net.ErrClosed}
	case !c.wrote.Load():
		return c.conn.Close()
	case cutsRead || cutsWrite:
		c.cancelled.Store(true)
	}
	defer c.conn.Close()
	err := c.awaitDelivery(cutsWrite)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = errUnconfirmed
	case isBreak(err):
		err = c.breakError()
	case err == nil:
		return nil
	}
	return &net.OpError{Op: "close", Net: "nfcsec", Err: err}
}

// shutDown gives the daemon a clean end. It reports false if c has been closed already.
func (c *Conn) shutDown() bool {
	c.ending.Lock()
	defer c.ending.Unlock()
	if c.closed.Swap(true) {
		return false
	}
	c.conn.ShutDown()
	return true
}

func (c *Conn) awaitDelivery(cutsWrite bool) error {
	start := time.Now()
	w := closeWait{unsent: c.conn.Unsent(), takenAt: start, arrivedAt: start}
	for {
		limit := time.Now().Add(checkPeriod)
		deadline := c.writeDeadline.Load()
		last := deadline != nil && !deadline.IsZero() && deadline.Before(limit)
		if last {
			limit = *deadline
		}
		if w.unsent == 0 { // The daemon has closed already, so its verdict is there.
			limit = time.Time{}
		}
		_ = c.conn.SetReadDeadline(limit)
		err := c.conn.AwaitFinish()
		if !errors.Is(err, os.ErrDeadlineExceeded) || last || cutsWrite && time.Since(start) >= cancelLimit || !w.goesOn(c) {
			return err
		}
	}
}

// A closeWait is what Close has seen of the channel's progress.
type closeWait struct {
	unsent  int
	takenAt time.Time // when the daemon last took bytes

	arrived   uint64
	arrivedAt time.Time // when more last reached the peer
}

func (w *closeWait) goesOn(c *Conn) bool {
	if unsent := c.conn.Unsent(); unsent < w.unsent {
		w.unsent, w.takenAt = unsent, time.Now()
	}
	if w.unsent == 0 || !c.cancelled.Load() {
		return time.Since(w.takenAt) < stallLimit
	}
	ctx, cancel := context.WithTimeout(context.Background(), cancelLimit)
	defer cancel()
	status, _ := c.Status(ctx) // Without an answer, nothing is seen to move.
	if status.Arrived > w.arrived {
		w.arrived, w.arrivedAt = status.Arrived, time.Now()
	}
	return status.State != report.Waiting && time.Since(w.arrivedAt) < cancelLimit
}
