package socket

import (
	"context"
	"errors"
	"net"
	"os"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
)

// controlSpace is room for a control message with one descriptor.
const controlSpace = 24

// A Listener holds a service name. Its channels are of type *Conn.
type Listener struct {
	daemonPath, name string
	conn             *net.UnixConn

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
	l := &Listener{daemonPath: c.Path, name: name}
	err = control.Listen(ctx, c.Path, r, func(conn *net.UnixConn) error {
		l.conn = conn
		_, _, err := l.next(ctx)
		return err
	})
	if err != nil {
		return nil, public(err)
	}
	return l, nil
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
	conn, err := l.accept()
	if l.err = err; err != nil {
		l.Close()
	}
	return conn, err
}

func (l *Listener) accept() (*Conn, error) {
	fields, file, err := l.next(context.Background())
	if err != nil {
		return nil, public(err)
	}
	if file == nil {
		return nil, errors.New("a channel arrived without its descriptor; this process may have too many open files")
	}
	conn, err := guarded.FromFile(file)
	if err != nil {
		return nil, err
	}
	if _, err := conn.ReadLine(1); err != nil { // the guard byte
		conn.Close()
		return nil, err
	}
	return newConn(conn, l.daemonPath, l.name, fields), nil
}

// next reads one reply, and the descriptor that came with it.
func (l *Listener) next(ctx context.Context) (fields map[string]string, file *os.File, err error) {
	fields, err = control.Reply(ctx, l.conn, func() (string, error) {
		// Byte by byte, so that no read takes the next line's descriptor.
		text, oob := make([]byte, line.MaxLen), make([]byte, controlSpace)
		for i := range text {
			_, oobn, _, _, err := l.conn.ReadMsgUnix(text[i:i+1], oob)
			if err != nil {
				return "", err
			}
			if oobn > 0 && file == nil {
				file = unixsock.ReceivedFile(oob[:oobn])
			}
			if text[i] == '\n' {
				return string(text[:i]), nil
			}
		}
		return "", guarded.ErrLineTooLong
	})
	if err != nil && file != nil {
		file.Close()
	}
	return fields, file, err
}

// Close frees the name, so that the next Listen can have it. Channels that were accepted go on.
func (l *Listener) Close() error { return l.conn.Close() }

// Addr returns the service name.
func (l *Listener) Addr() net.Addr { return addr(l.name) }
