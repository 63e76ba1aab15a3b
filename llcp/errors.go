package llcp

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Failures to match with [errors.Is]. Where the kernel gave an errno, that
// matches too. A passed deadline is [os.ErrDeadlineExceeded], and use after
// Close is [net.ErrClosed].
var (
	ErrUnavailable = errors.New("the kernel has no NFC support loaded; plug in an adapter or load its driver")
	ErrNoDevice    = errors.New("no such adapter; check that it is plugged in")
	ErrNameTaken   = errors.New("the service name is taken on this adapter; stop the program that holds it")
	ErrRefused     = errors.New("the peer refused the connection; start the service there")
	ErrNoSAP       = errors.New("the socket has no address yet; wait until the peer has looked up its name")
	ErrTooLong     = errors.New("the datagram exceeds the peer's MIU; send less at a time")
	ErrUnsent      = errors.New("written data may not have been sent; send it again on a new connection")

	// ErrDisconnected stands in for io.EOF, because the kernel cannot tell a
	// finished stream from a lost link or a writer that was killed.
	ErrDisconnected = errors.New("the connection or the link has ended; start a new one")

	// ErrOverrun is final: every later read on the socket gives it too.
	ErrOverrun = errors.New("received data was lost; start a new connection and read sooner")
)

var meanings = map[unix.Errno]error{
	unix.EAFNOSUPPORT:    ErrUnavailable,
	unix.EPROTONOSUPPORT: ErrUnavailable,
	unix.ENODEV:          ErrNoDevice,
	unix.EADDRINUSE:      ErrNameTaken,
	unix.ENOLINK:         ErrDisconnected,
	unix.ENOTCONN:        ErrDisconnected,
	unix.ENXIO:           ErrDisconnected,
	unix.EBADFD:          ErrDisconnected,
}

// translate adds its meaning to an errno.
func translate(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok && meanings[errno] != nil {
		return fmt.Errorf("%w (%w)", meanings[errno], errno)
	}
	return err
}
