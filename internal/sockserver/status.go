package sockserver

import (
	"context"
	"encoding/json"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
)

// status serves STATUS: one line of JSON and, with watch, one more at each change.
func (c *client) status(ctx context.Context) error {
	if err := c.broker.Rights.Allow(ctx, c.caller, access.Use); err != nil {
		return err
	}
	ctx, stop := c.whilePresent(ctx)
	defer stop()
	for prefix := line.OK(); ; prefix = "" {
		status, changed := c.broker.Status()
		doc, err := json.Marshal(status)
		if err != nil {
			return err
		}
		if c.reply(prefix+string(doc)+"\n") != nil || !c.request.Watch {
			return c.conn.Finish()
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil
		}
	}
}

// monitor serves MONITOR: one line of JSON for each event.
func (c *client) monitor(ctx context.Context) error {
	ctx, stop := c.whilePresent(ctx)
	defer stop()
	events, err := c.broker.Monitor(ctx, c.caller)
	if err == nil {
		err = c.reply(line.OK())
	}
	if err != nil {
		return err
	}
	for event := range events {
		doc, err := json.Marshal(event)
		if err == nil {
			err = c.reply(string(doc) + "\n")
		}
		if err != nil {
			return err
		}
	}
	return nil
}
