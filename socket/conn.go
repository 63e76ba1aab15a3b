package socket

import (
	"cmp"
	"context"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
)

// A Peer is the device at the other end of a channel.
type Peer struct {
	ID      string // its public key in hex; empty if the suite has no identities
	Paired  bool
	Suite   string
	Adapter string // ours, on which it was tapped
	Label   string // the one stored for it; empty unless it is paired
	// PostQuantum says that all of the channel, or the secret, is protected by ML-KEM as well as X25519.
	PostQuantum bool

	// Owner is the fingerprint of a fleet key, if the peer's trust comes from a certificate that the key
	// has signed. It is empty for a pairing, and for a stranger.
	Owner string
	// Expires is the end of that certificate, or zero if it has none. A renewal does not change it here.
	Expires time.Time
}

func peerOf(fields map[string]string) Peer {
	yes := line.YesNo(true)
	expires, _ := time.Parse(time.RFC3339, fields["expires"]) // A missing field gives the zero time.
	return Peer{
		ID: fields["peer"], Paired: fields["paired"] == yes, Suite: fields["suite"], Adapter: fields["adapter"], Label: fields["label"],
		PostQuantum: fields["post_quantum"] == yes, Owner: fields["owner"], Expires: expires,
	}
}

// A Conn is a channel. It must be closed: the peer takes a program that exits
// without Close for one that crashed.
type Conn struct {
	conn  control.Conn
	name  string
	peer  Peer
	first bool // see Client.Meet

	daemonPath, key            string // for asking the daemon about the channel
	askOnce                    sync.Once
	broken                     error // the answer to that question
	wrote, writeClosed, closed atomic.Bool
	writeDeadline              atomic.Pointer[time.Time]

	// Close holds ending until the daemon can see the clean end. Otherwise a reader that
	// Close has woken could call Abort first, and the peer would see a break.
	ending sync.Mutex

	reading, writing atomic.Int32 // calls that are under way
	cancelled        atomic.Bool  // Close has cut one short; see Close
}

var _ net.Conn = (*Conn)(nil)

func newConn(conn control.Conn, daemonPath, name string, fields map[string]string) *Conn {
	return &Conn{conn: conn, name: name, peer: peerOf(fields), daemonPath: daemonPath, key: fields["channel"], first: fields["first"] == line.YesNo(true)}
}

// Peer describes the other end.
func (c *Conn) Peer() Peer { return c.peer }

// Read implements net.Conn.
func (c *Conn) Read(b []byte) (int, error) {
	c.reading.Add(1)
	defer c.reading.Add(-1)
	if c.closed.Load() { // The socket may be in use for the wait in Close.
		c.cancelled.Store(true)
		return 0, c.explain("read", net.ErrClosed)
	}
	n, err := c.conn.Read(b)
	return n, c.explain("read", err)
}

// Write implements net.Conn. It returns once the bytes are queued for the daemon;
// [Conn.Close] and [Conn.Wait] tell whether they arrived.
func (c *Conn) Write(b []byte) (int, error) {
	if len(b) > 0 {
		c.wrote.Store(true)
	}
	c.writing.Add(1)
	defer c.writing.Add(-1)
	n, err := c.conn.Write(b)
	return n, c.explain("write", err)
}

// Status returns the channel's state and counts. It works for some seconds after the channel has ended.
func (c *Conn) Status(ctx context.Context) (ChannelStatus, error) {
	status, err := control.Status(ctx, c.daemonPath)
	if err != nil {
		return ChannelStatus{}, public(err)
	}
	for _, channel := range slices.Concat(status.Channels, status.Ended) {
		if channel.Key == c.key {
			return channel, nil
		}
	}
	return ChannelStatus{}, net.ErrClosed
}

// CloseWrite gives the peer its end of file. Reading goes on.
func (c *Conn) CloseWrite() error {
	c.writeClosed.Store(true)
	return c.conn.CloseWrite()
}

// Wait may be called once Read has returned io.EOF. It blocks until the channel
// breaks, or until CloseWrite has been called and the peer's daemon has handed every
// byte to a program's socket, and returns nil only then. The read deadline applies.
func (c *Conn) Wait() error { return c.explain("flush", c.conn.AwaitFinish()) }

// Abort closes the channel at once, so that the peer reads an error and not end of file.
// Once Close has been called, Abort only ends its wait, and the peer reads end of file.
func (c *Conn) Abort() error {
	c.ending.Lock()
	defer c.ending.Unlock()
	c.closed.Store(true)
	return c.conn.Close()
}

// Refuse is Abort for a program that passes channels on to a local service, and could
// not reach it. The peer is told so.
func (c *Conn) Refuse() error {
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	_, _ = control.Ask(ctx, c.daemonPath, line.Request{Verb: line.Close, Name: c.key, Refused: true}) // Abort gives a vaguer reason.
	return c.Abort()
}

// LocalAddr returns the service name.
func (c *Conn) LocalAddr() net.Addr { return addr(c.name) }

// RemoteAddr returns the service name, "@" and the peer's ID.
func (c *Conn) RemoteAddr() net.Addr { return addr(c.name + "@" + c.peer.ID) }

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	return cmp.Or(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.conn.SetReadDeadline(t) }

// SetWriteDeadline implements net.Conn. The deadline also limits Close.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.writeDeadline.Store(&t)
	return c.conn.SetWriteDeadline(t)
}

type addr string

func (addr) Network() string  { return "nfcsec" }
func (a addr) String() string { return string(a) }
