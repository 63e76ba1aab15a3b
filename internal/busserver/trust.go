package busserver

import (
	"context"
	"fmt"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/setupcode"
	"github.com/nfcsecd/nfcsecd/internal/broker"
)

func (c *call) pair() error {
	r, err := c.request("")
	if err != nil {
		return err
	}
	ctx, done := c.cancellable("")
	defer done()
	peer, err := c.broker.Pair(ctx, r, func(ctx context.Context, with broker.Peer, code string) (bool, error) {
		c.publish()
		answer, err := c.callAgent(ctx, agent{c.from, arg[dbus.ObjectPath](c, 0)}, "ConfirmPairing", pathOf(with.Key), code)
		if err != nil {
			return false, fmt.Errorf("the agent did not answer ConfirmPairing: %.200q", err.Error())
		}
		return len(answer) == 1 && answer[0] == true, nil
	})
	if err == nil {
		c.reply(peer.ID)
	}
	return err
}

func (c *call) pairWithCode() error {
	r, err := c.request("")
	if err != nil {
		return err
	}
	code, err := setupcode.Parse(arg[string](c, 0))
	if err != nil {
		return fault.New(fault.BadRequest, err.Error())
	}
	ctx, done := c.cancellable("")
	defer done()
	peer, err := c.broker.PairByCode(ctx, r, code, func(with broker.Peer, problem error) {
		c.signalCaller(managerInterface, "PairingProblem", with.ID, problem.Error())
	})
	if err == nil {
		c.reply(peer.ID)
	}
	return err
}

func (c *call) trust() error {
	_, err := c.broker.Trust(c.from.ctx, c.from.caller, arg[string](c, 0), arg[string](c, 1))
	return err
}

func (c *call) setLabel() error {
	_, err := c.broker.SetLabel(c.from.ctx, c.from.caller, arg[string](c, 0), arg[string](c, 1))
	return err
}

func (c *call) unpair() error {
	_, err := c.broker.Unpair(c.from.ctx, c.from.caller, arg[string](c, 0))
	return err
}

func (c *call) getPairedPeers() error {
	list, err := c.broker.PairedPeers(c.from.ctx, c.from.caller)
	if err != nil {
		return err
	}
	labels := map[string]string{}
	for _, p := range list {
		labels[p.ID] = p.Label
	}
	c.reply(labels)
	return nil
}
