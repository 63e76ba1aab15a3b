//go:build linux

package guarded

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
)

// A Conn is a net.Conn whose Close looks broken to the other end, provided that
// it has read at least one byte.
type Conn struct {
	net.Conn
	unix *net.UnixConn
	raw  syscall.RawConn

	// The kernel reports ECONNRESET once, to a read or a write, and end of file
	// after that. mu spans each system call and the recording of its result, so
	// that no read can see that end of file without seeing reset.
	mu    sync.Mutex
	reset bool
	held  int // bytes read and left in the kernel: 0 or 1
}

// New takes over conn, and closes it on failure.
func New(conn *net.UnixConn) (*Conn, error) {
	raw, err := conn.SyscallConn()
	c := &Conn{Conn: conn, unix: conn, raw: raw}
	if err == nil {
		err = c.control(c.rewind)
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return c, nil
}

// Pair returns a new connection that already holds a byte, and its other end. With
// bothWays, that end starts with a line feed, which its holder can leave unread in return.
func Pair(bothWays bool) (*Conn, *os.File, error) {
	conn, other, err := unixsock.Pair()
	if err != nil {
		return nil, nil, err
	}
	c, err := New(conn)
	if err != nil {
		other.Close()
		return nil, nil, err
	}
	if _, err = other.WriteString("\n"); err == nil {
		_, err = c.ReadLine(1)
	}
	if err == nil && bothWays {
		_, err = io.WriteString(c, "\n")
	}
	if err != nil {
		return nil, nil, errors.Join(err, c.Close(), other.Close())
	}
	return c, other, nil
}

// FromFile takes over f.
func FromFile(f *os.File) (*Conn, error) {
	conn, err := unixsock.FromFile(f)
	if err != nil {
		return nil, err
	}
	return New(conn)
}

// Unix returns the socket, for what Conn does not offer. Do not read from it.
func (c *Conn) Unix() *net.UnixConn { return c.unix }

func (c *Conn) Read(b []byte) (int, error) { return c.read(b, false) }

// ReadLine reads up to and including a line feed, and no further. On an error
// it returns what it has read.
func (c *Conn) ReadLine(limit int) (string, error) {
	line := make([]byte, limit)
	for n := 0; n < limit; {
		m, err := c.read(line[n:], true)
		if n += m; err != nil || line[n-1] == '\n' {
			return string(line[:n]), err
		}
	}
	return string(line), ErrLineTooLong
}

func (c *Conn) read(b []byte, oneLine bool) (n int, err error) {
	if len(b) == 0 {
		return 0, nil
	}
	waitErr := c.raw.Read(func(fd uintptr) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		n, err = c.take(int(fd), b, oneLine)
		return !errors.Is(err, unix.EAGAIN)
	})
	if waitErr != nil {
		return 0, waitErr
	}
	return n, err
}

// take peeks past the held byte, then consumes all but the last byte seen.
func (c *Conn) take(fd int, b []byte, oneLine bool) (int, error) {
	n, _, err := unix.Recvfrom(fd, b, unix.MSG_PEEK)
	if n <= 0 {
		return 0, c.failure("read", err, io.EOF)
	}
	peeked := n
	if i := bytes.IndexByte(b[:n], '\n'); oneLine && i >= 0 {
		n = i + 1
	}
	if err := discard(fd, c.held+n-1); err != nil {
		return 0, c.failure("read", err, nil)
	}
	if c.held = 1; n < peeked {
		return n, c.rewind(fd)
	}
	return n, nil
}

// rewind makes the next peek start just after the held byte.
func (c *Conn) rewind(fd int) error {
	return os.NewSyscallError("setsockopt", unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PEEK_OFF, c.held))
}

func discard(fd, n int) error {
	var scratch [4096]byte
	for n > 0 {
		m, err := unix.Read(fd, scratch[:min(n, len(scratch))])
		if err != nil {
			return err
		}
		if m == 0 {
			return io.ErrUnexpectedEOF
		}
		n -= m
	}
	return nil
}

// failure returns the error for a system call that moved no bytes. If the call gave
// no error and there has been no reset, it returns the argument otherwise.
func (c *Conn) failure(op string, err, otherwise error) error {
	if c.reset = c.reset || errors.Is(err, unix.ECONNRESET); c.reset {
		err = unix.ECONNRESET
	}
	if err == nil {
		return otherwise
	}
	return &net.OpError{Op: op, Net: "unix", Err: err}
}

func (c *Conn) Write(b []byte) (n int, err error) {
	waitErr := c.raw.Write(func(fd uintptr) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		for err = nil; err == nil && n < len(b); {
			m, sendErr := unix.SendmsgN(int(fd), b[n:], nil, nil, unix.MSG_NOSIGNAL)
			n, err = n+m, nil
			if sendErr != nil {
				err = c.failure("write", sendErr, nil)
			}
		}
		return !errors.Is(err, unix.EAGAIN)
	})
	if waitErr != nil {
		return n, waitErr
	}
	return n, err
}

// CloseWrite gives the other end its end of file.
func (c *Conn) CloseWrite() error { return c.unix.CloseWrite() }

// CloseRead makes the other end's writes fail. Reads return what it had sent.
func (c *Conn) CloseRead() error { return c.unix.CloseRead() }

// Finish closes the connection cleanly, dropping whatever is unread.
func (c *Conn) Finish() error {
	c.ShutDown()
	return c.Close()
}

// ShutDown is Finish as far as the other end can tell, but AwaitFinish still works.
func (c *Conn) ShutDown() {
	_ = c.CloseRead() // These fail only on a closed socket, which Close reports.
	_ = c.control(func(fd int) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.held = 0
		err := discard(fd, 1<<20)
		for err == nil {
			err = discard(fd, 1<<20)
		}
		return c.failure("read", err, nil) // It records a reset.
	})
	_ = c.CloseWrite()
}

func (c *Conn) control(f func(fd int) error) (err error) {
	if controlErr := c.raw.Control(func(fd uintptr) { err = f(int(fd)) }); controlErr != nil {
		return controlErr
	}
	return err
}
