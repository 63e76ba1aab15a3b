package llcp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Conn is a connection-oriented socket: a byte stream with no half-close.
type Conn struct {
	sock          *socket
	local, remote Addr
	miu           int
	maxQueue      int // the kernel memory at which Write waits
	linger        time.Duration

	// Bytes so far. Those in written but not in sent may still be in the kernel.
	written, sent atomic.Int64
}

var _ net.Conn = (*Conn)(nil)

// newConn takes over a connected socket, closing it on failure.
func newConn(sock *socket) (*Conn, error) {
	c := &Conn{sock: sock, linger: lingerLimit}
	err := sock.control(func(d descriptor) error {
		addr, addrErr := d.address()
		miu, miuErr := unix.GetsockoptInt(int(d), unix.SOL_NFC, unix.NFC_LLCP_REMOTE_MIU)
		window, windowErr := unix.GetsockoptInt(int(d), unix.SOL_NFC, unix.NFC_LLCP_REMOTE_RW)
		if err := errors.Join(addrErr, miuErr, windowErr); err != nil {
			return err
		}
		c.local = Addr{addr.DeviceIdx, SAP(addr.SourceSAP)}
		c.remote = Addr{addr.DeviceIdx, SAP(addr.DestinationSAP)}
		c.miu = miu
		// The kernel refuses a write once twice the peer's window is waiting.
		c.maxQueue = 2 * window * minFrameCost
		return nil
	})
	if err != nil {
		return nil, errors.Join(err, sock.close())
	}
	return c, nil
}

// Read waits for data. After the last byte it gives [ErrDisconnected], never
// io.EOF, so the protocol above must mark the end of what it sends.
func (c *Conn) Read(b []byte) (n int, err error) {
	if len(b) == 0 {
		return 0, nil
	}
	err = c.sock.read(func(d descriptor) (err error) {
		// A frame may be empty.
		for n == 0 && err == nil {
			n, _, err = d.receive(b)
		}
		return err
	})
	return n, err
}

// Write queues b, waiting while the peer falls behind. Each call takes at least
// one frame on the radio, so short writes are slow.
func (c *Conn) Write(b []byte) (n int, err error) {
	if c.maxQueue == 0 {
		return 0, errors.New("the peer's receive window is zero, so it takes no data; only read from this connection")
	}
	// The kernel signals room whenever it frees a frame. One frame at a time
	// leaves it no way to fail after taking part of a write.
	err = c.sock.write(func(d descriptor) error {
		for n < len(b) {
			if err := d.queuedBelow(c.maxQueue); err != nil {
				return err
			}
			sent, err := unix.Write(int(d), b[n:min(n+c.miu, len(b))])
			if err != nil {
				return err
			}
			n += sent
			c.written.Add(int64(sent))
		}
		return nil
	})
	return n, err
}

// Drain waits until the kernel has sent all that was written.
func (c *Conn) Drain(ctx context.Context) error {
	written := c.written.Load()
	if err := c.sock.drain(ctx); err != nil {
		return fmt.Errorf("drain %v: %w", c.local, err)
	}
	c.sent.Store(written)
	return nil
}

// RemoteMIU returns the most that one frame to the peer holds.
func (c *Conn) RemoteMIU() (int, error) { return c.sock.remoteMIU() }

// LocalAddr returns this end's [Addr].
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns the peer's [Addr].
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error { return c.sock.file.SetDeadline(t) }

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error { return c.sock.file.SetReadDeadline(t) }

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.sock.file.SetWriteDeadline(t) }
