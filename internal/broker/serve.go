package broker

import (
	"cmp"
	"context"
	"errors"
	"io"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/unixsock/guarded"
)

const copyBuffer = 4 << 10

var (
	errClientGone = errors.New("the program closed the channel")
	errClientDied = errors.New("the program ended without closing the channel")
)

// Serve joins the channel to a program's socket until both directions have
// ended, or ctx has. Only a channel that finished is closed cleanly.
//
// With guard, the program also keeps a byte unread, so that its death can be
// told from a close and passed on as a reset.
func (c *Channel) Serve(ctx context.Context, client *guarded.Conn, guard bool) {
	defer context.AfterFunc(ctx, func() { c.Break(errStopped) })()
	ctx = c.life
	defer context.AfterFunc(ctx, func() { client.Close() })()
	// A program blocked in a write must hear of a break too.
	defer context.AfterFunc(c.stream.Writable(), func() { _ = client.CloseRead() })()

	reading, stopReading := context.WithCancelCause(ctx)
	defer stopReading(nil)
	sent := make(chan error, 1)
	go func() {
		err := c.send(client, guard)
		if client.AwaitHangUp(reading) {
			stopReading(errClientGone)
		}
		sent <- cmp.Or(err, c.stream.Flush(ctx))
	}()
	err := c.deliver(reading, client)
	stopReading(nil)
	if err = cmp.Or(<-sent, err); err == nil {
		_ = client.Finish()
	} else {
		client.Close()
	}
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
	}
	c.end(err)
}

// send moves the program's bytes to the peer. After a break it goes on reading,
// because a program that waits for room in the socket wakes for nothing else.
func (c *Channel) send(client *guarded.Conn, guard bool) error {
	buf := make([]byte, copyBuffer)
	var broken error
	for {
		n, err := client.Read(buf)
		if n > 0 && broken == nil {
			_, broken = c.stream.Write(buf[:n])
		}
		switch {
		case err == nil:
			continue
		case broken != nil:
			return broken
		// Without a guard, ECONNRESET says only that it left something unread.
		case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET) && !guard:
			c.stream.CloseWrite()
			return nil
		}
		c.stream.Reset(session.Aborted)
		return errClientDied
	}
}

// deliver moves the peer's bytes to the program.
func (c *Channel) deliver(ctx context.Context, client *guarded.Conn) error {
	err := c.stream.CopyTo(ctx, client)
	switch {
	case err == nil:
		return client.CloseWrite()
	case errors.Is(err, errClientGone), errors.Is(err, syscall.EPIPE), errors.Is(err, syscall.ECONNRESET):
		c.stream.CloseRead()
		return nil
	}
	return err
}
