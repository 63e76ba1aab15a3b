//go:build vm

package llcp

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

func testConn(t *testing.T) {
	t.Run("connecting", testConnecting)
	t.Run("close sends the queue", testCloseLingers)
	t.Run("both ways", testBothWays)
	t.Run("narrow window", testNarrowWindow)
	t.Run("overrun", testConnOverrun)
	t.Run("waits end", testConnWaitsEnd)
	t.Run("link lost", testConnLinkLost)
}

func (p *pair) listen(dev uint32) *Listener {
	p.t.Helper()
	l, err := Listen(dev, service)
	must(p.t, err)
	p.t.Cleanup(func() { l.Close() })
	return l
}

// connect dials through dev to l, which is on the other side.
func (p *pair) connect(dev uint32, l *Listener) (client, server *Conn) {
	p.t.Helper()
	client, err := Dial(p.ctx, dev, p.target, service)
	must(p.t, err)
	server, err = l.Accept(p.ctx)
	must(p.t, err)
	for _, c := range []*Conn{client, server} {
		p.t.Cleanup(func() { c.Close() })
		must(p.t, c.SetDeadline(time.Now().Add(patience)))
	}
	return client, server
}

// conns brings the link up and returns the ends of a connection from nfc0.
func (p *pair) conns() (client, server *Conn) {
	p.t.Helper()
	var l *Listener
	p.linkUp(func() { l = p.listen(1) })
	return p.connect(0, l)
}

func send(c *Conn, data []byte) error {
	_, err := c.Write(data)
	return err
}

func receive(c *Conn, want []byte) error {
	got := make([]byte, len(want))
	if _, err := io.ReadFull(c, got); err != nil {
		return err
	}
	if !bytes.Equal(got, want) {
		return errors.New("the data changed on the way")
	}
	return nil
}

func testConnecting(t *testing.T) {
	p := newPair(t, nfcnl.Params{MIU: 300})
	var l *Listener
	p.linkUp(func() {
		l = p.listen(0)
		_, err := Dial(p.ctx, 1, 0, service)
		is(t, err, ErrDisconnected)
		_, err = l.Accept(soon(t))
		is(t, err, context.DeadlineExceeded)
	})
	_, err := Dial(p.ctx, 1, 0, "urn:nfc:sn:absent")
	is(t, err, ErrRefused)
	client, server := p.connect(1, l)
	if got := client.LocalAddr().String() + " " + server.RemoteAddr().String() + " " + client.RemoteAddr().String(); got != "nfc1:32 nfc0:32 nfc1:16" {
		t.Errorf("addresses are %s", got)
	}
	if miu, err := client.RemoteMIU(); miu != 300 || err != nil {
		t.Errorf("RemoteMIU is %d, %v; want 300", miu, err)
	}

	accepting := background(func() error {
		_, err := l.Accept(p.ctx)
		return err
	})
	p.stall()
	_, err = Dial(soon(t), 0, p.target, service)
	is(t, err, context.DeadlineExceeded)
	p.linkDown()
	is(t, accepting(), ErrDisconnected)
}

func testCloseLingers(t *testing.T) {
	p := newPair(t, nfcnl.Params{})
	client, server := p.conns()
	data := noise(7440)
	must(t, send(client, data))
	must(t, client.Close())

	// The data must still be readable after the disconnection has arrived.
	p.lookup(0, service)
	got, err := io.ReadAll(server)
	is(t, err, ErrDisconnected)
	if !bytes.Equal(got, data) {
		t.Errorf("%d of %d bytes arrived", len(got), len(data))
	}
	is(t, send(server, data), ErrDisconnected)
	must(t, server.Close())
}

func testBothWays(t *testing.T) {
	client, server := newPair(t, nfcnl.Params{}).conns()
	var waiting []func() error
	for from, to := range map[*Conn]*Conn{client: server, server: client} {
		// The write would overfill this buffer, as a far longer one would the usual.
		must(t, from.sock.control(func(d descriptor) error {
			return d.setBuffer(unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, 28<<10)
		}))
		data := noise(8 * MaxMIU)
		waiting = append(waiting,
			background(func() error { return send(from, data) }),
			background(func() error { return receive(to, data) }))
	}
	for _, result := range waiting {
		must(t, result())
	}
}

func testNarrowWindow(t *testing.T) {
	client, server := newPair(t, nfcnl.Params{ReceiveWindow: 1}).conns()
	data := noise(20)
	for piece := range slices.Chunk(data, 1) {
		must(t, send(client, piece))
	}
	must(t, receive(server, data))
}

func testConnOverrun(t *testing.T) {
	vmtest.AllowComplaints(t)
	p := newPair(t, nfcnl.Params{MIU: 128})
	client, server := p.conns()
	shrinkReceiveBuffer(t, server.sock)
	data := noise(8 * 128)
	must(t, send(client, data))
	must(t, client.Drain(p.ctx))
	for range 2 {
		is(t, receive(server, data), ErrOverrun)
	}
}

func testConnWaitsEnd(t *testing.T) {
	p := newPair(t, nfcnl.Params{})
	client, _ := p.conns()
	p.stall()
	data := make([]byte, 400_000)

	must(t, client.SetDeadline(time.Now().Add(5*instant)))
	n, err := client.Write(data)
	is(t, err, os.ErrDeadlineExceeded)
	if n == 0 || n > client.maxQueue+MaxMIU {
		t.Errorf("a stalled link took %d bytes", n)
	}
	is(t, receive(client, data), os.ErrDeadlineExceeded)
	must(t, client.SetDeadline(time.Time{}))

	writing := background(func() error { return send(client, data) })
	reading := background(func() error { return receive(client, data) })
	is(t, client.Drain(soon(t)), context.DeadlineExceeded)
	client.linger = instant
	is(t, client.Close(), ErrUnsent)
	is(t, writing(), net.ErrClosed)
	is(t, reading(), net.ErrClosed)
	is(t, client.Close(), net.ErrClosed)
}

func testConnLinkLost(t *testing.T) {
	p := newPair(t, nfcnl.Params{LinkTimeout: 500 * time.Millisecond})
	client, server := p.conns()
	must(t, send(server, []byte("sent")))
	must(t, server.Drain(p.ctx))
	p.stall()

	is(t, send(client, make([]byte, 400_000)), ErrDisconnected)
	err := client.Close()
	is(t, err, ErrUnsent)
	is(t, err, ErrDisconnected)
	is(t, receive(server, []byte("x")), ErrDisconnected)
	must(t, server.Close())
}
