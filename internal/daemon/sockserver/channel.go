package sockserver

import (
	"context"
	"encoding/hex"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/node"
)

// accept serves ACCEPT.
func (c *client) accept(ctx context.Context) error {
	waiting, stop := c.whilePresent(ctx)
	ch, err := c.broker.Accept(waiting, c.brokerRequest())
	if stop(); err != nil {
		return err
	}
	return c.serveChannel(ctx, ch, false)
}

// meet serves MEET.
func (c *client) meet(ctx context.Context) error {
	waiting, stop := c.whilePresent(ctx)
	ch, err := c.broker.Meet(waiting, c.brokerRequest())
	if stop(); err != nil {
		return err
	}
	return c.serveChannel(ctx, ch, false, line.Field{Key: "first", Value: line.YesNo(ch.First)})
}

// serveChannel makes the connection the channel. A client that has left may have left
// bytes behind, which are still sent.
func (c *client) serveChannel(ctx context.Context, ch *broker.Channel, tookRequest bool, more ...line.Field) error {
	if err := c.reply(channelLine(ch, more...)); err != nil && (c.request.Guard || !tookRequest && !c.conn.Unread()) {
		ch.Abort()
		return err
	}
	c.join(ctx, ch, c.conn)
	return nil
}

// join serves a channel on a program's socket, until the channel or ctx ends.
func (c *client) join(ctx context.Context, ch *broker.Channel, socket conn) {
	c.channels.Store(ch.Key, socket)
	defer c.channels.Delete(ch.Key)
	ch.Serve(ctx, socket, c.request.Guard)
}

// channelLine is the OK line that grants a channel.
func channelLine(ch *broker.Channel, more ...line.Field) string {
	return peerLine(ch.Peer, ch.Peer.StoredLabel(), append([]line.Field{{Key: "channel", Value: ch.Key}}, more...)...)
}

// peerLine is the OK line that says who is at the other end.
func peerLine(p node.Partner, label string, more ...line.Field) string {
	last := []line.Field{{Key: "post_quantum", Value: line.YesNo(p.PostQuantum)}}
	if fleetKey, expires := p.Membership(); fleetKey != "" {
		last = append(last, line.Field{Key: "owner", Value: fleetKey}, line.Field{Key: "expires", Value: expires})
	}
	return line.OK(slices.Concat([]line.Field{
		{Key: "peer", Value: p.ID},
		{Key: "paired", Value: line.YesNo(p.Paired)},
		{Key: "suite", Value: p.Suite},
		{Key: "adapter", Value: p.Adapter},
		{Key: "label", Value: label},
	}, more, last)...)
}

// closeChannel serves CLOSE.
func (c *client) closeChannel(context.Context) error {
	if err := c.broker.CloseChannel(c.caller, c.request.Name, c.request.Refused); err != nil {
		return err
	}
	return c.replyAndClose(line.OK())
}

// secret serves SECRET.
func (c *client) secret(ctx context.Context) error {
	waiting, stop := c.whilePresent(ctx)
	secret, peer, err := c.broker.Secret(waiting, c.brokerRequest())
	stop()
	if err != nil {
		return err
	}
	defer clear(secret)
	return c.replyAndClose(peerLine(peer, peer.StoredLabel(), line.Field{Key: "secret", Value: hex.EncodeToString(secret)}))
}

// listen serves LISTEN. Its channels outlive the connection that held the name.
func (c *client) listen(ctx context.Context) error {
	l, err := c.broker.Listen(ctx, c.brokerRequest())
	if err != nil {
		return err
	}
	var channels sync.WaitGroup
	defer channels.Wait()
	waiting, stop := c.whilePresent(ctx)
	for err = c.reply(line.OK()); err == nil; {
		var ch *broker.Channel
		if ch, err = l.Accept(waiting); err != nil {
			break
		}
		var socket conn
		_ = c.conn.SetWriteDeadline(time.Now().Add(replyTimeout))
		socket, err = c.conn.handOver(channelLine(ch), c.request.Guard)
		if err != nil {
			ch.Abort()
			break
		}
		channels.Go(func() { c.join(ctx, ch, socket) })
	}
	l.Close()
	stop()
	c.refuse(ctx, err)
	return nil
}
