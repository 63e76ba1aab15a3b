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
func (c *client) fleet(ctx context.Context) error {
	action := strings.ToLower(c.request.Name)
	if c.request.Keep && action != "join" {
		return fault.New(fault.BadRequest, "only FLEET join takes keep")
	}
	reply, err := c.fleetReply(ctx, action)
	if err != nil {
		return err
	}
	return c.replyAndClose(reply)
}

// fleetReply does an action. Its reply counts only if there is no error.
func (c *client) fleetReply(ctx context.Context, action string) (reply string, _ error) {
	switch action {
	case "status":
		list, err := c.broker.Fleets(ctx, c.caller)
		return line.OK() + jsonLine(list), err
	case "leave":
		return line.OK(), c.broker.LeaveFleets(ctx, c.caller)
	case "join":
		certificate, err := c.readLine("certificate", maxSignedLine)
		if err != nil {
			return "", err
		}
		return line.OK(), c.broker.JoinFleet(ctx, c.caller, certificate, c.request.Keep)
	case "revoke":
		revocation, err := c.readLine("revocation", maxSignedLine)
		if err != nil {
			return "", err
		}
		id, err := c.broker.Revoke(ctx, c.caller, revocation)
		return line.OK(line.Field{Key: "peer", Value: id}), err
	case "carry":
		signed, err := c.readLine("certificate or revocation", maxSignedLine)
		if err != nil {
			return "", err
		}
		taken, err := c.broker.Carry(ctx, c.caller, signed)
		return line.OK(line.Field{Key: "taken", Value: line.YesNo(taken)}), err
	}
	return "", fault.New(fault.BadRequest, "FLEET takes status, join, leave, revoke or carry")
}
