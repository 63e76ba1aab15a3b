package busserver

import (
	"context"
	"fmt"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

func handlePair(c *call) error {
	r, err := c.request(line.Pair, "")
	if err != nil {
		return err
	}
	ctx, done := c.cancellable("")
	defer done()
	peer, err := c.broker.Pair(ctx, r, func(ctx context.Context, with node.Partner, code string) (bool, error) {
		c.publish()
		answer, err := c.callAgent(ctx, agent{c.from, arg[dbus.ObjectPath](c, 0)}, "ConfirmPairing", pathOf(with.Key), code)
		if err != nil {
			return false, fmt.Errorf("the agent did not answer ConfirmPairing: %.200q", err.Error())
		}
		return len(answer) == 1 && answer[0] == true, nil
	})
	if err == nil {
		c.replyPaired(peer)
	}
	return err
}

func handlePairWithCode(c *call) error {
	r, err := c.request(line.Pair, "")
	if err != nil {
		return err
	}
	code, err := setupcode.Parse(arg[string](c, 0))
	if err != nil {
		return fault.New(fault.BadRequest, err.Error())
	}
	ctx, done := c.cancellable("")
	defer done()
	peer, err := c.broker.PairByCode(ctx, r, code, func(with node.Partner, problem error) {
		c.signalCaller(managerInterface, "PairingProblem", with.ID, problem.Error())
	})
	if err == nil {
		c.replyPaired(peer)
	}
	return err
}

// replyPaired first signals what a user should know of a pairing that has succeeded.
func (c *call) replyPaired(t node.Pairing) {
	for _, warning := range report.PairingWarnings(t.KnownAs, !t.Unconfirmed) {
		c.signalCaller(managerInterface, "PairingProblem", t.ID, warning)
	}
	c.reply(t.ID)
}

func handleTrust(c *call) error {
	_, err := c.broker.Trust(c.from.ctx, c.caller(), arg[string](c, 0), arg[string](c, 1), "")
	return err
}

func handleTrustFor(c *call) error {
	list, err := allow.Parse(arg[string](c, 2))
	if err == nil {
		_, err = c.broker.Trust(c.from.ctx, c.caller(), arg[string](c, 0), arg[string](c, 1), list)
	}
	return err
}

func handleSetAllowed(c *call) error {
	list, err := allow.Parse(arg[string](c, 1))
	if err == nil {
		_, err = c.broker.SetAllowed(c.from.ctx, c.caller(), arg[string](c, 0), list)
	}
	return err
}

func handleReset(c *call) error {
	id, err := c.broker.Reset(c.from.ctx, c.caller())
	if err == nil {
		c.reply(id)
	}
	return err
}

func handleSetLabel(c *call) error {
	_, err := c.broker.SetLabel(c.from.ctx, c.caller(), arg[string](c, 0), arg[string](c, 1))
	return err
}

func handleUnpair(c *call) error {
	_, err := c.broker.Unpair(c.from.ctx, c.caller(), arg[string](c, 0))
	return err
}

func handleGetPairedPeers(c *call) error {
	return c.replyByID(func(p report.Pairing) string { return p.Label })
}

func handleGetAllowed(c *call) error {
	return c.replyByID(func(p report.Pairing) string { return p.Allow })
}

func (c *call) replyByID(field func(report.Pairing) string) error {
	list, err := c.broker.PairedPeers(c.from.ctx, c.caller())
	if err != nil {
		return err
	}
	byID := map[string]string{}
	for _, p := range list {
		byID[p.ID] = field(p)
	}
	c.reply(byID)
	return nil
}
