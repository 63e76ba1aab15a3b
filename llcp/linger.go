package llcp

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// lingerLimit is twice what the slowest controllers need for a full queue.
const lingerLimit = 10 * time.Second

// Close ends all waiting calls at once. Then, because the kernel would discard
// what it has not sent, it waits up to 10 seconds for that to go.
//
// It fails with [ErrUnsent], and an upper bound on the loss, unless it or
// [Conn.Drain] saw the last write leave while the connection stood. So it also
// fails if the peer read everything and closed first: a protocol that has its
// own acknowledgements may ignore that.
func (c *Conn) Close() error {
	// A second descriptor keeps the socket open while closing the first wakes its users.
	var fd int
	err := c.sock.control(func(d descriptor) (err error) {
		fd, err = unix.FcntlInt(uintptr(d), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	closeErr := c.sock.close()
	if err == nil {
		defer unix.Close(fd)
	}
	inDoubt := c.written.Load() - c.sent.Load()
	if closeErr != nil || inDoubt == 0 {
		return closeErr
	}

	if err == nil {
		ctx, cancel := context.WithTimeoutCause(context.Background(), c.linger, fmt.Errorf("still queued after %v", c.linger))
		defer cancel()
		err = recheck(ctx, descriptor(fd).drained)
	}
	if err != nil {
		return fmt.Errorf("close %v, up to %d bytes: %w (%w)", c.local, min(inDoubt, int64(c.maxQueue+c.miu)), ErrUnsent, err)
	}
	return nil
}
