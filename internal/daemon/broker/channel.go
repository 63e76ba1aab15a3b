package broker

import (
	"context"
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/relay"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

var (
	errOwnerRefused = errors.New("its owner refused the channel")
	errOwnerClosed  = errors.New("its owner closed the channel")
)

// A Channel is a stream on its way to a program. The front that gets one must call Serve or Abort.
type Channel struct{ *node.Channel }

func newChannel(c *node.Channel, err error) (*Channel, error) {
	if err != nil {
		return nil, err
	}
	return &Channel{c}, nil
}

// Serve joins the channel to a program's socket until the channel or ctx ends.
// relay.Run explains guard.
func (c *Channel) Serve(ctx context.Context, socket relay.Socket, guard bool) {
	c.Run(ctx, func(ctx context.Context, st *session.Stream) error {
		return relay.Run(ctx, st, socket, guard)
	})
}

// CloseChannel resets a channel for its owner, or for root. With refused, the peer is
// told that the service refused the channel.
func (b *Broker) CloseChannel(caller access.Caller, key string, refused bool) error {
	channel := b.node.FindChannel(key)
	if channel == nil { // It has ended already.
		return nil
	}
	owner := channel.Account.(account).caller
	switch {
	case owner.UID != caller.UID && caller.UID != 0:
		return fault.New(fault.Denied, "the channel is another user's; only its owner can close it")
	case refused:
		channel.Refuse(errOwnerRefused)
	default:
		channel.Reset(errOwnerClosed)
	}
	return nil
}
