package sockserver

import (
	"context"
	"encoding/json"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
)

func jsonLine[T report.Status | report.Event | []report.Pairing | []report.Fleet](value T) string {
	doc, _ := json.Marshal(value) // Every value of these types has an encoding.
	return string(doc) + "\n"
}

// status serves STATUS: one line of JSON and, with watch, one more at each change.
func (c *client) status(ctx context.Context) error {
	if err := c.broker.Rights.Allow(ctx, c.caller, access.Use); err != nil {
		return err
	}
	ctx, stop := c.whilePresent(ctx)
	defer stop()
	for prefix := line.OK(); ; prefix = "" {
		status, changed := c.broker.Status()
		if c.reply(prefix+jsonLine(status)) != nil || !c.request.Watch {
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
		if err := c.reply(jsonLine(event)); err != nil {
			return err
		}
	}
	return nil
}
