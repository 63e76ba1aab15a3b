package llcp

import (
	"context"
	"errors"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Sizes of the kernel's buffers. A frame costs about 1 KiB besides its payload.
const (
	// receiveBuffer holds more than a minute of traffic.
	receiveBuffer = 4 << 20

	// sendBuffer is never filled. In a full one a datagram write blocks, even on
	// a non-blocking socket, and a stream cannot acknowledge what it receives.
	sendBuffer = 4 * maxPacketQueue
)

// socket joins a descriptor to the runtime's poller.
type socket struct {
	file   *os.File
	raw    syscall.RawConn
	closed atomic.Bool
	turn   chan struct{} // held by the caller whose context may set the deadline
}

// open makes a socket of the given type, which attach binds or connects.
func open(kind int, attach func(fd int) error) (*socket, error) {
	fd, err := unix.Socket(unix.AF_NFC, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NFC_SOCKPROTO_LLCP)
	if err != nil {
		return nil, translate(err)
	}
	if err := attach(fd); err != nil {
		unix.Close(fd)
		return nil, translate(err)
	}
	return adopt(fd)
}

// adopt takes over a non-blocking descriptor, closing it on failure.
func adopt(fd int) (*socket, error) {
	file := os.NewFile(uintptr(fd), "llcp")
	raw, err := file.SyscallConn()
	err = errors.Join(err,
		descriptor(fd).setBuffer(unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer),
		descriptor(fd).setBuffer(unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer))
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &socket{file: file, raw: raw, turn: make(chan struct{}, 1)}, nil
}

func (s *socket) close() error {
	if s.closed.Swap(true) {
		return net.ErrClosed
	}
	return s.file.Close()
}

// errNotYet is how an operation asks to be tried again later.
var errNotYet = errors.New("not ready")

// control runs op once, whatever the deadlines.
func (s *socket) control(op func(descriptor) error) error {
	var opErr error
	err := s.raw.Control(func(fd uintptr) { opErr = op(descriptor(fd)) })
	return s.outcome(err, opErr)
}

// read runs op, and again at each sign of input for as long as it says
// errNotYet. Reads exclude each other and obey the read deadline.
func (s *socket) read(op func(descriptor) error) error { return s.repeat(s.raw.Read, op) }

// write is read's counterpart for output.
func (s *socket) write(op func(descriptor) error) error { return s.repeat(s.raw.Write, op) }

func (s *socket) repeat(wait func(func(uintptr) bool) error, op func(descriptor) error) error {
	var opErr error
	err := wait(func(fd uintptr) bool {
		opErr = op(descriptor(fd))
		return !errors.Is(opErr, errNotYet)
	})
	return s.outcome(err, opErr)
}

func (s *socket) outcome(pollerErr, opErr error) error {
	switch {
	case pollerErr == nil:
		return translate(opErr)
	case s.closed.Load():
		return net.ErrClosed
	default:
		return pollerErr
	}
}

// until lets ctx interrupt the reads and writes of op. It does so by setting the deadlines,
// so it is only for sockets that do not offer them.
func (s *socket) until(ctx context.Context, op func() error) error {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}

	// Setting a deadline fails only on a closed socket, which op reports.
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = s.file.SetDeadline(time.Unix(1, 0))
		close(interrupted)
	})
	err := op()
	if !stop() {
		<-interrupted
		_ = s.file.SetDeadline(time.Time{})
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return context.Cause(ctx)
	}
	return err
}

func (s *socket) remoteMIU() (miu int, err error) {
	err = s.control(func(d descriptor) (err error) {
		miu, err = d.remoteMIU()
		return err
	})
	return miu, err
}
