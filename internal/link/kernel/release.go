package kernel

import (
	"context"
	"time"

	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// settleTime is the longest that one command of a poll waits.
	settleTime = 500 * time.Millisecond

	// harmlessPoll is a poll that cannot raise a link, and whose commands end by
	// themselves. Every pn533 has this protocol, and few tags do.
	harmlessPoll = nfcnl.ProtocolJewel

	// harmlessCommand is longer than a command of that poll and the pause after it.
	harmlessCommand = 150 * time.Millisecond
)

// release ends any poll, link or activation, ours or a killed daemon's. Each
// step fails when there is nothing to end, and a real failure shows at the next poll.
func (a *adapter) release() {
	dev, wasInitiating := a.device.Index, !a.initiatingSince.IsZero()
	a.endPoll()
	_ = a.kernel.LinkDown(dev)
	targets, _ := a.kernel.Targets(dev)
	for _, t := range targets {
		_ = a.kernel.DeactivateTarget(dev, t.Index)
	}
	if wasInitiating && a.controller.CannotAbort {
		// A poll that has not run out when the next one starts goes on beside it, so they
		// would pile up. See settle for the harm that a second one does.
		awaitSilence(a.jam.transfers, harmlessCommand)
	}
}

// endPoll stops a poll. A pn533 may send one more command after its initiator's
// poll has stopped. If that raises a link while no poll runs, and the adapter has
// never found a target, the kernel crashes. So the stop waits for the moment that
// the profile names, or else another poll covers the last command.
func (a *adapter) endPoll() {
	switch {
	case a.initiatingSince.IsZero() || !a.controller.RaisesLink:
	case a.controller.InitiatorPoll > 0:
		time.Sleep(time.Until(a.initiatingSince.Add(a.controller.InitiatorPoll)))
		awaitSafeStop(context.Background(), a.jam.transfers)
	case a.kernel.ReplacePoll(a.device.Index, harmlessPoll, 0) == nil:
		time.Sleep(settleTime)
	}
	a.initiatingSince = time.Time{}
	if a.kernel.StopPoll(a.device.Index) == nil {
		time.Sleep(a.controller.AfterStop)
	}
}

// powerOff first lets the last command of a poll run out. nfcsim never completes
// one that its power is cut under, and is then stuck until it is reloaded.
func (a *adapter) powerOff(ctx context.Context) {
	select {
	case <-time.After(settleTime):
	case <-ctx.Done():
		return
	}
	if !a.controller.QueueCanJam || a.takesCommands() {
		_ = a.kernel.PowerOff(a.device.Index) // It may be off already, and the next tap reports one that is broken.
	}
}

// takesCommands tries a pn533's queue with a poll as target, which makes no field.
// A power-off that waits behind a jammed queue blocks the kernel's netlink for good.
func (a *adapter) takesCommands() bool {
	a.jam.commandSent()
	if a.kernel.StartPoll(a.device.Index, 0, nfcnl.ProtocolNFCDEP) != nil {
		return false
	}
	defer a.release()
	return a.jam.commandSent()
}
