package socket

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/unixsock/guarded"
)

// A Peer is the device at the other end of a channel.
type Peer struct {
	ID      string // its public key in hex; empty if the suite has no identities
	Paired  bool
	Suite   string
	Adapter string // ours, on which it was tapped
}

func peerOf(fields map[string]string) Peer {
	return Peer{ID: fields["peer"], Paired: fields["paired"] == line.YesNo(true), Suite: fields["suite"], Adapter: fields["adapter"]}
}

// A Conn is a channel. It must be closed: the peer takes a program that exits
// without Close for one that crashed.
type Conn struct {
	conn *guarded.Conn
	name string
	peer Peer
}

var _ net.Conn = (*Conn)(nil)

func newConn(conn *guarded.Conn, name string, fields map[string]string) *Conn {
	return &Conn{conn, name, peerOf(fields)}
}

// Peer describes the other end.
func (c *Conn) Peer() Peer { return c.peer }

// Read implements net.Conn.
func (c *Conn) Read(b []byte) (int, error) { return c.conn.Read(b) }

// Write implements net.Conn. It returns once the bytes are queued for the daemon;
// [Conn.Wait] tells whether they arrived.
func (c *Conn) Write(b []byte) (int, error) {
	n, err := c.conn.Write(b)
	if errors.Is(err, syscall.EPIPE) {
		err = fmt.Errorf("%w: %w", err, syscall.ECONNRESET)
	}
	return n, err
}

// CloseWrite gives the peer its end of file. Reading goes on.
func (c *Conn) CloseWrite() error { return c.conn.CloseWrite() }

// Wait may be called once Read has returned io.EOF. It blocks until the channel breaks,
// or until CloseWrite has been called and the peer's daemon has acknowledged
// every byte, and returns nil only then. The read deadline applies.
func (c *Conn) Wait() error { return c.conn.AwaitFinish() }

// Close finishes the channel. The daemon goes on sending what was written.
func (c *Conn) Close() error { return c.conn.Finish() }

// Abort closes the channel so that the peer reads an error, not end of file.
func (c *Conn) Abort() error { return c.conn.Close() }

// LocalAddr returns the service name.
func (c *Conn) LocalAddr() net.Addr { return addr(c.name) }

// RemoteAddr returns the service name, "@" and the peer's ID.
func (c *Conn) RemoteAddr() net.Addr { return addr(c.name + "@" + c.peer.ID) }

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error { return c.conn.SetDeadline(t) }

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.conn.SetReadDeadline(t) }

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.conn.SetWriteDeadline(t) }

type addr string

func (addr) Network() string  { return "nfcsec" }
func (a addr) String() string { return string(a) }
