package sockserver

import (
	"context"
	"encoding/json"

	"github.com/nfcsecd/nfcsecd/internal/line"
)

// status serves STATUS: one line of JSON and, with watch, one more at each change.
func (c *client) status(ctx context.Context) error {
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
