package nfcnl

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/mdlayher/genetlink"
	"golang.org/x/sys/unix"
)

// Subscription delivers the events of all adapters, in order.
type Subscription struct {
	conn    *genetlink.Conn
	closed  atomic.Bool
	pending []genetlink.Message
}

// Subscribe starts collecting events on a socket of their own. It sends no
// request, so it is cheap enough to call for every poll.
func (c *Client) Subscribe() (*Subscription, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, fmt.Errorf("open a generic netlink socket: %w", err)
	}
	if err := conn.JoinGroup(c.group); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to NFC events: %w", err), conn.Close())
	}
	return &Subscription{conn: conn}, nil
}

// Next waits for an event. After [ErrOverflow] or the context's error it may be
// called again. Only one goroutine at a time may call it.
func (s *Subscription) Next(ctx context.Context) (Event, error) {
	for {
		if err := ctx.Err(); err != nil {
			return Event{}, err
		}
		for len(s.pending) > 0 {
			msg := s.pending[0]
			s.pending = s.pending[1:]
			if kind := EventKind(msg.Header.Command); kindNames[kind] != "" {
				return parseEvent(kind, msg.Data)
			}
		}
		switch err := s.receive(ctx); {
		case s.closed.Load():
			return Event{}, net.ErrClosed
		case errors.Is(err, unix.ENOBUFS):
			return Event{}, errors.Join(fmt.Errorf("%w (%w)", ErrOverflow, unix.ENOBUFS), s.discardBacklog())
		case err != nil && ctx.Err() == nil:
			return Event{}, fmt.Errorf("read NFC events: %w", err)
		}
	}
}

// Close makes Next fail with [net.ErrClosed], even if it is waiting.
func (s *Subscription) Close() error {
	s.closed.Store(true)
	return s.conn.Close()
}

// receive fills s.pending. The end of ctx interrupts it by setting the read deadline.
func (s *Subscription) receive(ctx context.Context) (err error) {
	interrupted := make(chan error, 1)
	stop := context.AfterFunc(ctx, func() { interrupted <- s.conn.SetReadDeadline(time.Unix(1, 0)) })
	s.pending, _, err = s.conn.Receive()
	if !stop() {
		err = errors.Join(err, <-interrupted, s.conn.SetReadDeadline(time.Time{}))
	}
	return err
}

// discardBacklog empties the socket after an overflow. Until it is empty the
// kernel silently drops new events, and the old ones would contradict the
// state that the caller is about to read.
func (s *Subscription) discardBacklog() error {
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) {
		for {
			if _, _, err := unix.Recvfrom(int(fd), nil, unix.MSG_DONTWAIT); err != nil {
				return
			}
		}
	})
}
