//go:build linux

package guarded

import (
	"context"
	"time"

	"golang.org/x/sys/unix"
)

// AwaitHangUp waits, in place of a read, until neither direction is open any
// more, and reports false if ctx ended or c was closed first.
func (c *Conn) AwaitHangUp(ctx context.Context) bool {
	defer c.interruptReads(ctx)()
	return c.raw.Read(func(fd uintptr) bool { return poll(int(fd))&unix.POLLHUP != 0 }) == nil
}

// ReadContext is Read, and fails once ctx has ended.
func (c *Conn) ReadContext(ctx context.Context, b []byte) (int, error) {
	defer c.interruptReads(ctx)()
	return c.Read(b)
}

// interruptReads makes reads fail from the end of ctx until stop is called.
func (c *Conn) interruptReads(ctx context.Context) (stop func()) {
	interrupted := make(chan struct{})
	cancel := context.AfterFunc(ctx, func() {
		_ = c.SetReadDeadline(time.Unix(1, 0))
		close(interrupted)
	})
	return func() {
		if !cancel() {
			<-interrupted
			_ = c.SetReadDeadline(time.Time{})
		}
	}
}

// poll returns the hang-ups that a socket has seen.
func poll(fd int) int16 {
	fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}
	for {
		if _, err := unix.Poll(fds, 0); err != unix.EINTR { //nolint:errorlint // It is a bare errno.
			return fds[0].Revents
		}
	}
}

// has reports whether the socket has seen a hang-up, or is closed.
func (c *Conn) has(hangUp int16) (found bool) {
	err := c.control(func(fd int) error { found = poll(fd)&hangUp != 0; return nil })
	return found || err != nil
}

// HungUp reports whether neither direction is open any more.
func (c *Conn) HungUp() bool { return c.has(unix.POLLHUP) }

// Readable reports whether Read would return at once.
func (c *Conn) Readable() bool { return c.Unread() || c.has(unix.POLLRDHUP) }

// Unread reports whether bytes wait to be read.
func (c *Conn) Unread() bool {
	var queued int
	err := c.control(func(fd int) (err error) {
		queued, err = unix.IoctlGetInt(fd, unix.SIOCINQ)
		return err
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	return err == nil && queued > c.held
}

// AwaitFinish waits, once reading has reached end of file, for the Conn at the
// other end to close. It returns nil for Finish and ECONNRESET for anything
// else. End of file cannot tell: it may have come long before, by CloseWrite.
func (c *Conn) AwaitFinish() (err error) {
	waitErr := c.raw.Read(func(fd uintptr) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		// SIOCOUTQ counts the memory of the byte that the other end holds, until that
		// end reads it or closes. Freeing it wakes this wait, at a moment when the
		// count is still 1.
		var charged, pending int
		if charged, err = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ); err == nil && charged > 1 {
			return false
		}
		if err == nil {
			pending, err = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR)
		}
		if pending != 0 {
			err = unix.Errno(pending)
		}
		err = c.failure("flush", err, nil)
		return true
	})
	if waitErr != nil {
		return waitErr
	}
	return err
}

// Unsent returns how much kernel memory is held by bytes that the other end has not
// read. It falls as that end reads.
func (c *Conn) Unsent() (charged int) {
	_ = c.control(func(fd int) (err error) {
		charged, err = unix.IoctlGetInt(fd, unix.SIOCOUTQ)
		return err
	})
	return charged
}
