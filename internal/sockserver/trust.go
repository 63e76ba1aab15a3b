package sockserver

import (
	"context"
	"encoding/json"
	"strings"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/broker"
)

// pair serves PAIR: one OK with the code, the client's y or n, and the outcome.
func (c *client) pair(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	answer := make(chan bool, 1)
	var reader sync.WaitGroup
	reader.Go(func() {
		defer cancel()
		if s, err := c.conn.ReadLine(line.MaxLen); err == nil {
			answer <- strings.EqualFold(strings.TrimSpace(s), "y")
			c.conn.AwaitHangUp(ctx)
		}
	})
	peer, err := c.broker.Pair(ctx, c.brokerRequest(), func(ctx context.Context, with broker.Peer, code string) (bool, error) {
		if err := c.reply(peerLine(with, line.Field{Key: "label", Value: with.Label}, line.Field{Key: "code", Value: code})); err != nil {
			return false, err
		}
		select {
		case yes := <-answer:
			return yes, nil
		case <-ctx.Done():
			return false, context.Cause(ctx)
		}
	})
	cancel()
	_ = c.conn.SetReadDeadline(time.Unix(1, 0))
	reader.Wait()
	if err != nil {
		return err
	}
	return c.replyAndClose(peerLine(peer))
}

// changeTrust serves TRUST and UNPAIR.
func (c *client) changeTrust(ctx context.Context) (err error) {
	var id string
	if c.request.Verb == line.Trust {
		id, err = c.broker.Trust(ctx, c.caller, c.request.Name, c.request.Label)
	} else {
		id, err = c.broker.Unpair(ctx, c.caller, c.request.Name)
	}
	if err != nil {
		return err
	}
	return c.replyAndClose(line.OK(line.Field{Key: "peer", Value: id}))
}

// peers serves PEERS.
func (c *client) peers(ctx context.Context) error {
	list, err := c.broker.PairedPeers(ctx, c.caller)
	if err != nil {
		return err
	}
	doc, err := json.Marshal(list)
	if err != nil {
		return err
	}
	return c.replyAndClose(line.OK() + string(doc) + "\n")
}
