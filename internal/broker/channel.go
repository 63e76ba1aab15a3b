package broker

import (
	"cmp"
	"context"
	"errors"
	"io"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/guarded"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

const copyBuffer = 4 << 10

var (
	errClientGone   = errors.New("the program closed the channel")
	errClientDied   = errors.New("the program ended without closing the channel")
	errClientUnseen = errors.New("the program could not be handed the channel")
)

// A Channel is a stream on its way to a program. The front that gets one must
// call Serve or Abort.
type Channel struct {
	broker *Broker
	stream *session.Stream

	// Peer is the other end, as it was when the channel opened.
	Peer Peer
}

// A Peer is the other end of a channel or a secret.
type Peer struct {
	session.Peer
	Paired bool
}

func (b *Broker) describe(s *session.Session) Peer { return Peer{Peer: s.Peer()} }

func (b *Broker) newChannel(st *session.Stream) *Channel {
	c := &Channel{broker: b, stream: st, Peer: b.describe(st.Session())}
	b.update(func() { b.channels = append(b.channels, c) })
	return c
}

// Abort resets a channel that never reached its program.
func (c *Channel) Abort() { c.end(errClientUnseen) }

func (c *Channel) end(reason error) {
	b := c.broker
	if reason != nil {
		c.stream.Reset(session.Aborted)
		b.log.Info("channel broken", "service", c.stream.Name(), "peer", c.Peer.ID, "reason", reason)
	}
	b.update(func() { b.channels = without(b.channels, c) })
}

// Serve joins the channel to a program's socket until both directions have
// ended, or ctx has. Only a channel that finished is closed cleanly.
//
// With guard, the program also keeps a byte unread, so that its death can be
// told from a close and passed on as a reset.
func (c *Channel) Serve(ctx context.Context, client *guarded.Conn, guard bool) {
	defer context.AfterFunc(ctx, func() {
		c.stream.Reset(session.Aborted)
		client.Close()
	})()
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
