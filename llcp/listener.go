package llcp

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// backlog is how many connections may wait for Accept.
const backlog = 8

// Listener takes the connections to one service name.
type Listener struct{ sock *socket }

// Listen offers a stream service on an adapter, with or without a link.
func Listen(dev uint32, name string) (*Listener, error) {
	sock, err := bindService(unix.SOCK_STREAM, dev, name)
	if err != nil {
		return nil, err
	}
	if err := sock.control(func(d descriptor) error { return unix.Listen(int(d), backlog) }); err != nil {
		return nil, errors.Join(fmt.Errorf("listen for %q on nfc%d: %w", name, dev, err), sock.close())
	}
	return &Listener{sock}, nil
}

func bindService(kind int, dev uint32, name string) (*socket, error) {
	addr, err := serviceAddress(dev, name)
	if err != nil {
		return nil, err
	}
	sock, err := open(kind, func(fd int) error { return unix.Bind(fd, addr) })
	if err != nil {
		return nil, fmt.Errorf("bind %q on nfc%d: %w", name, dev, err)
	}
	return sock, nil
}

// Accept waits for a connection. The kernel forgets one that the peer closes
// before it is accepted, along with its data. When the link ends, so does the
// listener, with [ErrDisconnected].
func (l *Listener) Accept(ctx context.Context) (*Conn, error) {
	var fd int
	err := l.sock.until(ctx, func() error {
		return l.sock.read(func(d descriptor) (err error) {
			fd, _, err = unix.Accept4(int(d), unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
			if errors.Is(err, unix.EAGAIN) {
				return errNotYet
			}
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	sock, err := adopt(fd)
	if err != nil {
		return nil, err
	}
	return newConn(sock)
}

// Close releases the name and ends any Accept. Accepted connections go on.
func (l *Listener) Close() error { return l.sock.close() }
