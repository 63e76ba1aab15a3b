package memsock

import (
	"net"
	"time"
)

// A deadline limits the waits of one direction. The socket's lock guards it.
type deadline struct {
	at    time.Time   // zero for none
	timer *time.Timer // wakes the waits at that time
}

func (d *deadline) hasPassed() bool { return !d.at.IsZero() && !time.Now().Before(d.at) }

func (d *deadline) stop() {
	if d.timer != nil {
		d.timer.Stop()
	}
}

func (c *Conn) setDeadline(d *deadline, at time.Time) error {
	defer c.lock()()
	if c.own.closed {
		return net.ErrClosed
	}
	d.stop()
	if at.IsZero() {
		*d = deadline{}
		return nil
	}
	// The distance is fixed now, so that a change of the wall clock cannot part the timer from the time.
	now := time.Now()
	left := max(0, at.Sub(now))
	*d = deadline{now.Add(left), time.AfterFunc(left, c.wake)}
	return nil
}
