package sockserver

import (
	"context"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// maxSignedLine is the length of the line that holds a certificate or a revocation.
const maxSignedLine = 2 * cert.MaxLen

// fleet serves FLEET.
func (c *client) fleet(ctx context.Context) (err error) {
	var fields []line.Field
	var signed string
	switch action := strings.ToLower(c.request.Name); {
	case c.request.Keep && action != "join":
		return fault.New(fault.BadRequest, "only FLEET join takes keep")
	case action == "status":
		list, err := c.broker.Fleets(ctx, c.caller)
		if err != nil {
			return err
		}
		return c.replyAndClose(line.OK() + jsonLine(list))
	case action == "leave":
		err = c.broker.LeaveFleets(ctx, c.caller)
	case action == "join":
		if signed, err = c.readLine("certificate", maxSignedLine); err == nil {
			err = c.broker.JoinFleet(ctx, c.caller, signed, c.request.Keep)
		}
	case action == "revoke":
		if signed, err = c.readLine("revocation", maxSignedLine); err == nil {
			fields = []line.Field{{Key: "peer"}}
			fields[0].Value, err = c.broker.Revoke(ctx, c.caller, signed)
		}
	default:
		return fault.New(fault.BadRequest, "FLEET takes status, join, leave or revoke")
	}
	if err != nil {
		return err
	}
	return c.replyAndClose(line.OK(fields...))
}
