package socket

import (
	"context"
	"net"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
)

// A Listener holds a service name. Its channels are of type *Conn.
type Listener struct {
	daemonPath, name string
	conn             *control.Listener

	mu  sync.Mutex // one Accept reads at a time
	err error      // why the name was lost
}

var _ net.Listener = (*Listener)(nil)

// Listen holds name until the listener is closed. It does not wait for a tap,
// and ctx does not outlast the call.
func (c Client) Listen(ctx context.Context, name string) (*Listener, error) {
	r, err := c.request(line.Listen, name)
	if err != nil {
		return nil, err
	}
	conn, err := control.Listen(ctx, c.Path, r)
	if err != nil {
		return nil, public(err)
	}
	return &Listener{daemonPath: c.Path, name: name, conn: conn}, nil
}

// Accept implements net.Listener.
func (l *Listener) Accept() (net.Conn, error) {
	conn, err := l.AcceptConn()
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// AcceptConn waits for the next channel. After an error the name is no longer held.
func (l *Listener) AcceptConn() (*Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		return nil, l.err
	}
	conn, fields, err := l.conn.Accept()
	if err != nil {
		l.err = public(err)
		l.Close()
		return nil, l.err
	}
	return newConn(conn, l.daemonPath, l.name, fields), nil
}

// Close frees the name, so that the next Listen can have it. Channels that were accepted go on.
func (l *Listener) Close() error { return l.conn.Close() }

// Addr returns the service name.
func (l *Listener) Addr() net.Addr { return addr(l.name) }
