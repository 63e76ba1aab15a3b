package socket

import (
	"errors"
	"net"
	"os"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// stallLimit is how long Close waits while the daemon takes none of the queued bytes.
const stallLimit = time.Minute

var errUnconfirmed = &Error{string(fault.Timeout), "the peer has not confirmed delivery, and the daemon goes on sending"}

// Close finishes the channel, and ends any Read or Write. It then waits until the
// peer's daemon has handed every written byte to a program's socket, and returns nil
// only if it has.
//
// The wait ends at the write deadline, or after a minute without progress, with an
// error that matches os.ErrDeadlineExceeded. The daemon then goes on sending. To
// close without waiting, first set a write deadline that has passed.
func (c *Conn) Close() error {
	switch {
	case !c.shutDown(): // The first Close may still be waiting.
		return &net.OpError{Op: "close", Net: "nfcsec", Err: net.ErrClosed}
	case !c.wrote.Load():
		return c.conn.Close()
	}
	defer c.conn.Close()
	err := c.awaitDelivery()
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

func (c *Conn) awaitDelivery() error {
	for unsent := c.conn.Unsent(); ; {
		limit := time.Now().Add(stallLimit)
		last := false
		if deadline := c.writeDeadline.Load(); deadline != nil && !deadline.IsZero() && deadline.Before(limit) {
			limit, last = *deadline, true
		}
		if unsent == 0 { // The daemon has closed already, so its verdict is there.
			limit = time.Time{}
		}
		_ = c.conn.SetReadDeadline(limit)
		err := c.conn.AwaitFinish()
		before := unsent
		if unsent = c.conn.Unsent(); !errors.Is(err, os.ErrDeadlineExceeded) || last || unsent >= before {
			return err
		}
	}
}
