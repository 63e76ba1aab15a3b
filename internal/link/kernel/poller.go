package kernel

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// settleTime is the longest that one command of a poll waits.
	settleTime = 500 * time.Millisecond

	// harmlessPoll is a poll that cannot raise a link, and whose commands end by
	// themselves. Few tags have this protocol.
	harmlessPoll = nfcnl.ProtocolJewel
)

// A poller does the steps of a tap in which drivers differ. pn533.go has those for the
// pn533 driver, and commonPoller is for all others.
type poller interface {
	plan() pollPlan

	// start starts a poll. With replace, it stops the last one in the same system call.
	start(p pollPlan, replace bool) error

	// await waits for the poll that has just started to succeed. It fails with errNoEvent
	// once the poll has lasted long enough and can safely be stopped.
	await(context.Context, events, pollPlan) (nfcnl.Event, error)

	// succeeded notes that a poll has ended by finding a target or a link.
	succeeded()

	// activate brings up a link to a target that the poll has found.
	activate(context.Context, events, nfcnl.Target) (nfcnl.Event, error)

	// release ends any poll, link or activation, ours or a killed daemon's.
	release()

	// jammed reports whether the driver only seems to poll.
	jammed() bool
	mayPowerOff() bool
	unsendable(initiator bool) link.Lengths
}

type commonPoller struct {
	*adapter
	initiatingSince time.Time // zero unless a poll as initiator may be running
}

func (c *commonPoller) plan() pollPlan             { return c.nextPoll() }
func (c *commonPoller) succeeded()                 { c.initiatingSince = time.Time{} }
func (*commonPoller) jammed() bool                 { return false }
func (*commonPoller) mayPowerOff() bool            { return true }
func (*commonPoller) unsendable(bool) link.Lengths { return link.Lengths{} }

func (c *commonPoller) start(p pollPlan, replace bool) error {
	if replace {
		return c.kernel.ReplacePoll(c.device.Index, p.initiator, p.target)
	}
	return c.kernel.StartPoll(c.device.Index, p.initiator, p.target)
}

func (c *commonPoller) await(ctx context.Context, events events, p pollPlan) (nfcnl.Event, error) {
	c.initiatingSince = time.Time{}
	if p.initiator != 0 {
		c.initiatingSince = time.Now()
	}
	c.host.Alive(c.device.Name, p.length+stuckAfter)
	return events.awaitContact(ctx, p.length)
}

func (c *commonPoller) activate(ctx context.Context, events events, t nfcnl.Target) (nfcnl.Event, error) {
	limit := c.controller.Activation
	switch err := c.kernel.LinkUp(c.device.Index, t.Index); {
	case err == nil:
	case c.controller.RaisesLink && (errors.Is(err, nfcnl.ErrAlready) || errors.Is(err, nfcnl.ErrBusy)):
		limit = eventDelay
	case errors.Is(err, syscall.EINVAL):
		return nfcnl.Event{}, link.ErrNoLLCP
	case errors.Is(err, syscall.ECONNREFUSED): // The target left before it was selected.
		return nfcnl.Event{}, link.ErrLost
	default:
		return nfcnl.Event{}, deviceError{err}
	}
	return events.await(ctx, limit, nfcnl.LinkUp)
}

// release first covers the last command of a poll with a harmless one, if that command
// could raise a link. A link that comes up while no poll runs can crash the kernel.
func (c *commonPoller) release() {
	if !c.initiatingSince.IsZero() && c.controller.RaisesLink && c.kernel.ReplacePoll(c.device.Index, harmlessPoll, 0) == nil {
		time.Sleep(settleTime)
	}
	c.endAll(0)
}

// endAll gives the driver windUp after a poll that it stops. Each step fails when there
// is nothing to end, and a real failure shows at the next poll.
func (c *commonPoller) endAll(windUp time.Duration) {
	dev := c.device.Index
	c.initiatingSince = time.Time{}
	if c.kernel.StopPoll(dev) == nil {
		time.Sleep(windUp)
	}
	_ = c.kernel.LinkDown(dev)
	targets, _ := c.kernel.Targets(dev)
	for _, t := range targets {
		_ = c.kernel.DeactivateTarget(dev, t.Index)
	}
}
