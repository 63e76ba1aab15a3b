package sockserver

import (
	"cmp"
	"context"
	"strings"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

var errNoInput = fault.New(fault.BadRequest, "there is no input to read the answer from; after the code, send a line with y or n")

// pair serves PAIR: one OK with the code, the client's y or n, and the outcome.
func (c *client) pair(ctx context.Context) error {
	if c.request.SetupCode {
		return c.pairByCode(ctx)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	answer := make(chan bool, 1)
	var reader sync.WaitGroup
	reader.Go(func() {
		s, err := c.conn.ReadLine(line.MaxLen)
		if err != nil {
			cancel(errNoInput)
			return
		}
		answer <- strings.EqualFold(strings.TrimSpace(s), "y")
		c.conn.AwaitHangUp(ctx)
		cancel(nil)
	})
	peer, err := c.broker.Pair(ctx, c.brokerRequest(), func(ctx context.Context, with node.Partner, code string) (bool, error) {
		if err := c.reply(peerLine(with, with.Label, line.Field{Key: "code", Value: code})); err != nil {
			return false, err
		}
		select {
		case yes := <-answer:
			return yes, nil
		case <-ctx.Done():
			return false, context.Cause(ctx)
		}
	})
	cancel(nil)
	_ = c.conn.SetReadDeadline(time.Unix(1, 0))
	reader.Wait()
	if err != nil {
		return err
	}
	return c.replyAndClose(pairedLine(peer))
}

// pairByCode serves PAIR setup-code: a WAITING line for each peer that fails, and the outcome.
func (c *client) pairByCode(ctx context.Context) error {
	typed, err := c.readLine("setup code", line.MaxLen)
	if err != nil {
		return err
	}
	code, err := setupcode.Parse(typed)
	if err != nil {
		return fault.New(fault.BadRequest, err.Error())
	}
	waiting, stop := c.whilePresent(ctx)
	peer, err := c.broker.PairByCode(waiting, c.brokerRequest(), code, func(with node.Partner, problem error) {
		problem = fault.Wrap("cannot pair with "+cmp.Or(with.ID, "a peer"), problem)
		err := c.reply(c.request.Waiting(problem))
		if err != nil {
			c.conn.Close() // That ends the wait.
		}
	})
	if stop(); err != nil {
		return err
	}
	return c.replyAndClose(pairedLine(peer))
}

// resolve serves RESOLVE.
func (c *client) resolve(ctx context.Context) error {
	found, err := c.broker.Resolve(ctx, c.caller, c.request.Name)
	if err != nil {
		return err
	}
	return c.replyAndClose(line.OK(
		line.Field{Key: "peer", Value: found.ID},
		line.Field{Key: "via-pairing", Value: line.YesNo(found.ViaPairing)},
		line.Field{Key: "revoked", Value: line.YesNo(c.broker.HasRevoked(found))},
	))
}

func pairedLine(t node.Pairing) string {
	return peerLine(t.Partner, t.Label, line.Field{Key: "known-as", Value: t.KnownAs}, line.Field{Key: "confirmed", Value: line.YesNo(!t.Unconfirmed)})
}

// trust serves TRUST.
func (c *client) trust(ctx context.Context) error {
	t, err := c.broker.Trust(ctx, c.caller, c.request.Name, c.request.Label, c.allow)
	if err != nil {
		return err
	}
	fields := []line.Field{{Key: "peer", Value: t.ID}}
	if t.KnownAs != "" {
		fields = append(fields, line.Field{Key: "known-as", Value: t.KnownAs})
	}
	return c.replyAndClose(line.OK(fields...))
}

// reset serves RESET.
func (c *client) reset(ctx context.Context) error {
	id, err := c.broker.Reset(ctx, c.caller)
	if err != nil {
		return err
	}
	return c.replyAndClose(line.OK(line.Field{Key: "id", Value: id}))
}

// changeTrust serves ALLOW, LABEL and UNPAIR.
func (c *client) changeTrust(ctx context.Context) (err error) {
	var id string
	switch r := c.request; r.Verb {
	case line.Allow:
		id, err = c.broker.SetAllowed(ctx, c.caller, r.Name, c.allow)
	case line.Label:
		id, err = c.broker.SetLabel(ctx, c.caller, r.Name, r.Label)
	default:
		id, err = c.broker.Unpair(ctx, c.caller, r.Name)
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
	return c.replyAndClose(line.OK() + jsonLine(list))
}
