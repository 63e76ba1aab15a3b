// Package memsock has sockets that exist only in this process, on any system. They behave as those
// of package guarded do: the other end can tell a clean end from a failure.
package memsock

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
)

// bufferSize is how many bytes wait in each direction before a write blocks. Linux gives a Unix
// socket about as much.
const bufferSize = 192 << 10

// A Conn is one end of a socket. Package guarded describes its methods.
type Conn struct {
	changed    *sync.Cond // its lock guards both ends
	own, other *end
}

type end struct {
	in      bytes.Buffer
	inShut  bool // nothing more will be added to in
	writing bool // a Write is under way, and others wait their turn

	finished bool // it has ended cleanly, even if it is not closed yet
	closed   bool

	readDeadline, writeDeadline deadline
	handedOver                  []*Conn // sent to this end, and not yet taken
}

// isBroken reports whether the end was closed without a clean end.
func (e *end) isBroken() bool { return e.closed && !e.finished }

// Pair returns the two ends of a new socket.
func Pair() (*Conn, *Conn) {
	changed := sync.NewCond(new(sync.Mutex))
	a, b := new(end), new(end)
	return &Conn{changed, a, b}, &Conn{changed, b, a}
}

// lock returns the function that unlocks, and wakes whoever waits for a change.
func (c *Conn) lock() (unlock func()) {
	c.changed.L.Lock()
	return func() {
		c.changed.L.Unlock()
		c.changed.Broadcast()
	}
}

// wake makes every wait look at its condition again.
func (c *Conn) wake() { c.lock()() }

// await waits until ready is true. The lock must be held.
func (c *Conn) await(ctx context.Context, limit *deadline, ready func() bool) error {
	for {
		switch {
		case c.own.closed:
			return net.ErrClosed
		case limit.hasPassed():
			return os.ErrDeadlineExceeded
		case ready():
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		}
		c.changed.Wait()
	}
}

func (c *Conn) isReadable() bool { return c.own.in.Len() > 0 || c.own.inShut }
func (c *Conn) isHungUp() bool   { return c.own.inShut && c.other.inShut }

// awaitInput returns nil once there are bytes to read. The lock must be held.
func (c *Conn) awaitInput(ctx context.Context) error {
	err := c.await(ctx, &c.own.readDeadline, c.isReadable)
	switch {
	case err != nil:
		return err
	case c.own.in.Len() > 0:
		return nil
	case c.other.isBroken():
		return syscall.ECONNRESET
	}
	return io.EOF
}

func (c *Conn) Read(b []byte) (int, error) { return c.ReadContext(context.Background(), b) }

// ReadContext is Read, and fails once ctx has ended.
func (c *Conn) ReadContext(ctx context.Context, b []byte) (int, error) {
	if len(b) == 0 {
		return 0, nil
	}
	defer context.AfterFunc(ctx, c.wake)()
	defer c.lock()()
	if err := c.awaitInput(ctx); err != nil {
		return 0, err
	}
	return c.own.in.Read(b)
}

// ReadLine reads up to and including a line feed, and no further.
func (c *Conn) ReadLine(limit int) (string, error) {
	defer c.lock()()
	var line []byte
	for len(line) < limit {
		if err := c.awaitInput(context.Background()); err != nil {
			return string(line), err
		}
		line = append(line, c.own.in.Next(1)...)
		c.changed.Broadcast() // A writer may be waiting for room.
		if line[len(line)-1] == '\n' {
			return string(line), nil
		}
	}
	return string(line), guarded.ErrLineTooLong
}

func (c *Conn) Write(b []byte) (written int, _ error) {
	defer c.lock()()
	ctx := context.Background()
	if err := c.await(ctx, &c.own.writeDeadline, func() bool { return !c.own.writing }); err != nil {
		return 0, err
	}
	c.own.writing = true
	defer func() { c.own.writing = false }()
	room := func() int { return bufferSize - c.other.in.Len() }
	for written < len(b) {
		if err := c.await(ctx, &c.own.writeDeadline, func() bool { return room() > 0 || c.other.inShut }); err != nil {
			return written, err
		}
		if c.other.inShut {
			return written, syscall.EPIPE
		}
		count := min(room(), len(b)-written)
		c.other.in.Write(b[written : written+count])
		written += count
		c.changed.Broadcast()
	}
	return written, nil
}

// CloseWrite gives the other end its end of file.
func (c *Conn) CloseWrite() error { return c.shut(c.other) }

// CloseRead makes the other end's writes fail.
func (c *Conn) CloseRead() error { return c.shut(c.own) }

func (c *Conn) shut(reader *end) error {
	defer c.lock()()
	if c.own.closed {
		return net.ErrClosed
	}
	reader.inShut = true
	return nil
}

// ShutDown is Finish as far as the other end can tell, but AwaitFinish still works.
func (c *Conn) ShutDown() {
	defer c.lock()()
	if !c.own.closed {
		c.own.finished = true
		c.hangUp()
	}
}

// hangUp ends both directions, and drops what is unread. The lock must be held.
func (c *Conn) hangUp() {
	c.own.inShut = true
	c.other.inShut = true
	c.own.in = bytes.Buffer{}
}

// Finish closes the connection cleanly.
func (c *Conn) Finish() error {
	c.ShutDown()
	return c.Close()
}

// Close looks broken to the other end, unless ShutDown came first.
func (c *Conn) Close() error {
	defer c.lock()()
	if c.own.closed {
		return net.ErrClosed
	}
	c.own.closed = true
	c.hangUp()
	c.own.readDeadline.stop()
	c.own.writeDeadline.stop()
	for _, untaken := range c.own.handedOver {
		untaken.Close()
	}
	c.own.handedOver = nil
	return nil
}

// AwaitFinish waits for the other end to close, and returns nil if that was clean.
func (c *Conn) AwaitFinish() error {
	defer c.lock()()
	err := c.await(context.Background(), &c.own.readDeadline, func() bool { return c.other.finished || c.other.closed })
	if err == nil && c.other.isBroken() {
		return syscall.ECONNRESET
	}
	return err
}

// AwaitHangUp waits until neither direction is open, and reports false if ctx ended or c was closed first.
func (c *Conn) AwaitHangUp(ctx context.Context) bool {
	defer context.AfterFunc(ctx, c.wake)()
	defer c.lock()()
	return c.await(ctx, &c.own.readDeadline, c.isHungUp) == nil
}

// HungUp reports whether neither direction is open any more.
func (c *Conn) HungUp() bool {
	defer c.lock()()
	return c.isHungUp()
}

// Readable reports whether Read would return at once.
func (c *Conn) Readable() bool {
	defer c.lock()()
	return c.isReadable()
}

// Unread reports whether bytes wait to be read.
func (c *Conn) Unread() bool {
	defer c.lock()()
	return c.own.in.Len() > 0
}

// Unsent falls as the other end reads, and is zero only once that end has closed.
func (c *Conn) Unsent() int {
	defer c.lock()()
	if c.other.finished || c.other.closed {
		return 0
	}
	return 1 + c.other.in.Len()
}

// LocalAddr implements net.Conn.
func (*Conn) LocalAddr() net.Addr { return &net.UnixAddr{Net: network} }

// RemoteAddr implements net.Conn.
func (*Conn) RemoteAddr() net.Addr { return &net.UnixAddr{Net: network} }

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadline(&c.own.readDeadline, t) }

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.own.writeDeadline, t) }
