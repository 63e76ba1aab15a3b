// Package sim is the transport that needs no hardware: each PDU is one packet
// on a Unix SOCK_SEQPACKET socket, and connected means touching.
package sim

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const (
	network       = "unixpacket"
	writeTimeout  = 5 * time.Second
	hangUpTimeout = 500 * time.Millisecond
	maxReceive    = 64 << 10
	minRetry      = 10 * time.Millisecond
	maxRetry      = 250 * time.Millisecond
)

// A Transport is one end of the simulated field.
type Transport struct {
	adapter  string
	path     string
	speed    Speed
	listener *net.UnixListener // nil for an initiator
}

// Open prepares one end: a target listens on path, and an initiator will connect to it.
func Open(adapter, path string, role link.Role, speed Speed) (_ *Transport, err error) {
	t := &Transport{adapter: adapter, path: path, speed: speed}
	if role == link.Target {
		t.listener, err = unixsock.Listen(network, path)
	}
	return t, err
}

// Run serves one link after another until ctx ends.
func (t *Transport) Run(ctx context.Context, host link.Host) {
	if t.listener != nil {
		defer t.listener.Close()
	}
	link.FollowSettings(ctx, host, link.Status{Adapter: t.adapter}, func(ctx context.Context, _ link.Role) { t.serve(ctx, host) })
}

func (t *Transport) serve(ctx context.Context, host link.Host) {
	show := func(state link.State, err error) {
		host.Report(link.Status{Adapter: t.adapter, State: state, Err: err})
	}
	show(link.Polling, nil)
	retry := backoff.Delay{Min: minRetry, Max: maxRetry}
	for ; ctx.Err() == nil; retry.Sleep(ctx) {
		conn, err := t.touch(ctx)
		if err == nil {
			show(link.Linked, nil)
			err = Serve(ctx, host, conn.(*net.UnixConn), link.Info{Adapter: t.adapter, Initiator: t.listener == nil}, t.speed)
			retry.Reset()
		}
		if ctx.Err() == nil && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ECONNREFUSED) {
			show(link.Polling, err)
		}
	}
}

// Serve runs one link on a connected socket, and closes that. It fills in the sizes in info.
func Serve(ctx context.Context, server link.Server, conn *net.UnixConn, info link.Info, speed Speed) error {
	defer hangUp(conn)
	info.FramePDU, info.MaxPDU = nfcsec.DefaultMaxPDU, nfcsec.DefaultMaxPDU
	l := &packetLink{conn, info, make([]byte, maxReceive+1)}
	if speed == (Speed{}) {
		return server.Serve(ctx, l)
	}
	slow := slowDown(l, speed)
	defer slow.drain()
	return server.Serve(ctx, slow)
}

// hangUp lets the peer read the last PDUs. If the socket were closed with some of the
// peer's unread, the peer would get an error ahead of them.
func hangUp(conn *net.UnixConn) {
	defer conn.Close()
	if conn.CloseWrite() == nil && conn.SetReadDeadline(time.Now().Add(hangUpTimeout)) == nil {
		_, _ = io.Copy(io.Discard, conn)
	}
}

func (t *Transport) touch(ctx context.Context) (net.Conn, error) {
	if t.listener != nil {
		_ = t.listener.SetDeadline(time.Time{})
		defer context.AfterFunc(ctx, func() { _ = t.listener.SetDeadline(time.Unix(1, 0)) })()
		return t.listener.Accept()
	}
	return new(net.Dialer).DialContext(ctx, network, t.path)
}

type packetLink struct {
	conn net.Conn
	info link.Info
	buf  []byte
}

func (l *packetLink) Info() link.Info { return l.info }

// ReadPDU treats an empty packet as the end of the link, because the socket
// reports both in the same way.
func (l *packetLink) ReadPDU() ([]byte, error) {
	n, err := l.conn.Read(l.buf)
	if err != nil {
		return nil, err
	}
	if n > maxReceive {
		return nil, fmt.Errorf("the peer sent a packet of over %d bytes", maxReceive)
	}
	return append([]byte(nil), l.buf[:n]...), nil
}

func (l *packetLink) WritePDU(pdu []byte) error {
	if err := l.conn.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return err
	}
	_, err := l.conn.Write(pdu)
	return err
}

func (l *packetLink) Interrupt() { _ = l.conn.SetReadDeadline(time.Unix(1, 0)) }
