package llcp

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// dialLimit ends an attempt whose link was lost, which the kernel never does.
const dialLimit = 10 * time.Second

// Dial connects to a service of the peer, waiting at most 10 seconds. target is
// the index from the link-up event; in the target role it is ignored. Without
// such a link, Dial fails with [ErrDisconnected].
func Dial(ctx context.Context, dev, target uint32, name string) (*Conn, error) {
	addr, err := serviceAddress(dev, name)
	if err != nil {
		return nil, err
	}
	addr.TargetIdx = target
	sock, err := connect(ctx, addr)
	if err != nil {
		return nil, fmt.Errorf("connect to %q through nfc%d: %w", name, dev, err)
	}
	return newConn(sock)
}

func connect(ctx context.Context, addr *unix.SockaddrNFCLLCP) (*socket, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, dialLimit, fmt.Errorf("no answer in %v: %w", dialLimit, ErrDisconnected))
	defer cancel()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	sock, err := open(unix.SOCK_STREAM, func(fd int) error {
		if err := unix.Connect(fd, addr); !errors.Is(err, unix.EINPROGRESS) {
			return err
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := sock.until(ctx, func() error { return sock.write(descriptor.connected) }); err != nil {
		return nil, errors.Join(err, sock.close())
	}
	return sock, nil
}

// connected says how a connection attempt stands.
func (d descriptor) connected() error {
	ready, err := d.poll()
	switch {
	case err != nil:
		return err
	case ready.has(unix.POLLOUT):
		return nil
	case !ready.has(unix.POLLHUP):
		return errNotYet
	}
	// A peer that accepted, wrote and closed at once has left its own address
	// in place of service discovery's, and its data is still to be read.
	addr, err := d.address()
	if err == nil && !SAP(addr.DestinationSAP).valid() {
		return ErrRefused
	}
	return err
}
