package control

import (
	"context"
	"errors"
	"net"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/memsock"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
)

// controlSpace is room for a control message with one descriptor.
const controlSpace = 24

// A Listener is a granted request whose later replies each bring a channel.
type Listener struct{ conn bareConn }

// Listen sends r and waits for its OK.
func Listen(ctx context.Context, path string, r line.Request) (*Listener, error) {
	l := new(Listener)
	_, err := negotiate(r, func(r line.Request) (err error) {
		l.conn, err = send(ctx, path, r)
		if err != nil {
			return err
		}
		_, _, err = l.next(ctx)
		return err
	})
	return l, err
}

// Close ends the request.
func (l *Listener) Close() error { return l.conn.Close() }

// Accept waits for a channel, and returns it with the fields of its reply. Only one may run at a time.
func (l *Listener) Accept() (Conn, map[string]string, error) {
	fields, file, err := l.next(context.Background())
	if err != nil {
		return nil, nil, err
	}
	if inProcess, ok := l.conn.(*memsock.Conn); ok {
		conn := inProcess.TakeHandedOver()
		if conn == nil {
			return nil, nil, net.ErrClosed
		}
		return conn, fields, nil
	}
	if file == nil {
		return nil, nil, errors.New("a channel arrived without its descriptor; this process may have too many open files")
	}
	conn, err := guarded.FromFile(file)
	if err != nil {
		return nil, nil, err
	}
	if _, err := conn.ReadLine(1); err != nil { // the guard byte
		conn.Close()
		return nil, nil, err
	}
	return conn, fields, nil
}

// next reads one reply, and the descriptor that came with it.
func (l *Listener) next(ctx context.Context) (fields map[string]string, file *os.File, err error) {
	fields, err = Reply(ctx, l.conn, func() (reply string, err error) {
		if inProcess, ok := l.conn.(*memsock.Conn); ok {
			return inProcess.ReadLine(line.MaxLen)
		}
		reply, file, err = readLineWithFile(l.conn.(*net.UnixConn))
		return reply, err
	})
	if err != nil && file != nil {
		file.Close()
	}
	return fields, file, err
}

// readLineWithFile reads byte by byte, so that no read takes the next line's descriptor.
func readLineWithFile(conn *net.UnixConn) (_ string, file *os.File, _ error) {
	text, oob := make([]byte, line.MaxLen), make([]byte, controlSpace)
	for i := range text {
		_, oobn, _, _, err := conn.ReadMsgUnix(text[i:i+1], oob)
		if err != nil {
			return "", file, err
		}
		if oobn > 0 && file == nil {
			file = unixsock.ReceivedFile(oob[:oobn])
		}
		if text[i] == '\n' {
			return string(text[:i]), file, nil
		}
	}
	return "", file, guarded.ErrLineTooLong
}
