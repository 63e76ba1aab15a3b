package adapter

import (
	"context"
	"time"

	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// settleTime is the longest that one command of a poll waits.
	settleTime = 500 * time.Millisecond

	// shortCommand is how long a few commands that wait for no peer may take.
	shortCommand = 40 * time.Millisecond

	// harmlessPoll is a poll that cannot raise a link, and whose commands end by
	// themselves. Every pn533 has this protocol, and few tags do.
	harmlessPoll = nfcnl.ProtocolJewel
)

// release ends any poll, link or activation, ours or a killed daemon's. Each
// step fails when there is nothing to end, and a real failure shows at the next poll.
func (a *adapter) release() {
	dev := a.device.Index
	a.endPoll()
	_ = a.kernel.LinkDown(dev)
	targets, _ := a.kernel.Targets(dev)
	for _, t := range targets {
		_ = a.kernel.DeactivateTarget(dev, t.Index)
	}
}

// endPoll stops a poll. A pn533 may send one more command after its initiator's
// poll has stopped. If that raises a link while no poll runs, and the adapter has
// never found a target, the kernel crashes. So another poll covers that time.
func (a *adapter) endPoll() {
	if a.initiating && a.controller.RaisesLink && a.kernel.ReplacePoll(a.device.Index, harmlessPoll, 0) == nil {
		time.Sleep(settleTime)
	}
	a.initiating = false
	_ = a.kernel.StopPoll(a.device.Index)
}

// abortLeftovers ends a command that outlived its poll or link. It may be waiting
// for a peer, and then every later command waits behind it: a poll is deaf, and a
// power-off blocks the kernel's netlink for good. The only way to make the driver
// abort a command is to stop a poll.
func (a *adapter) abortLeftovers() {
	if !a.controller.LeavesCommands {
		return
	}
	time.Sleep(shortCommand)
	if a.kernel.StartPoll(a.device.Index, harmlessPoll, 0) == nil {
		_ = a.kernel.StopPoll(a.device.Index)
		time.Sleep(shortCommand)
	}
}

// powerOff first lets the last command of a poll run out. nfcsim never completes
// one that its power is cut under, and is then stuck until it is reloaded.
func (a *adapter) powerOff(ctx context.Context) {
	select {
	case <-time.After(settleTime):
		a.abortLeftovers()
		_ = a.kernel.PowerOff(a.device.Index) // It may be off already, and the next tap reports one that is broken.
	case <-ctx.Done():
	}
}
