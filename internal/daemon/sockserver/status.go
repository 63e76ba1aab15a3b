package sockserver

import (
	"context"
	"encoding/json"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func jsonLine[T report.Status | report.Event | []report.Pairing | []report.Fleet](value T) string {
	doc, _ := json.Marshal(value) // Every value of these types has an encoding.
	return string(doc) + "\n"
}

// status serves STATUS: one line of JSON and, with watch, one more at each change.
func (c *client) status(ctx context.Context) error {
	ctx, stop := c.whilePresent(ctx)
	defer stop()
	prefix := line.OK()
	err := c.broker.WatchStatus(ctx, c.caller, func(status report.Status) bool {
		err := c.reply(prefix + jsonLine(status))
		prefix = ""
		return err == nil && c.request.Watch
	})
	switch {
	case err == nil:
		return c.conn.Finish()
	case prefix == "": // The client has left, or the daemon is stopping. No ERR may follow the JSON.
		return nil
	}
	return err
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
