package kernel

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// These timings come from the driver's source and the emulator, not from a real chip.
const (
	// A poll makes one passive try, which takes about this long, then three active ones
	// of 102 ms each.
	pn533Poll = 20 * time.Millisecond

	// Until the driver has found its first target, a link that meets a stop crashes the
	// kernel. In a poll this long, few links come from the last try before a stop.
	firstContactPoll = 1500 * time.Millisecond

	// When a wait as target is aborted, a kernel worker logs two lines and then empties
	// the list of modulations. If pn533_start_poll has just filled that list on another
	// processor, it divides by zero. This leaves time for a serial console.
	pn533AfterStop = 30 * time.Millisecond

	// pollPause is longer than the driver waits between two commands of a poll.
	pollPause = 30 * time.Millisecond

	// longestCommand is longer than the three tries of the command for active mode, and
	// harmlessCommand than a command of harmlessPoll and the pause after it.
	longestCommand, harmlessCommand = 400 * time.Millisecond, 150 * time.Millisecond

	// A command takes three USB transfers, and an abort takes one.
	transfersPerCommand, transfersPerAbort = 3, 1

	// jammedAfter is how many polls in a row must fail to reach the chip before the
	// driver counts as jammed. One or two may only be waiting behind a command that
	// the next stop aborts.
	jammedAfter = 3
)

var (
	errJammed       = errors.New("the driver has stopped sending commands to the reader; plug the reader in again, or reload its driver")
	errStillSending = fmt.Errorf("%w: the driver kept on polling after it had found a target", link.ErrLost)
)

func newPoller(a *adapter, transfers transferCounter) poller {
	common := &commonPoller{adapter: a}
	switch a.controller.Poller {
	case controller.PN533:
		return &pn533Poller{commonPoller: common, transfers: transfers}
	case controller.ACR122U:
		awaitSilence(transfers, longestCommand) // A killed daemon's poll may still be running out.
		return acr122uPoller{common, transfers}
	}
	return common
}

// A pn533Poller keeps clear of the faults of the pn533 driver. That can be stopped cleanly
// only while a command waits for a peer, yet two readers in role auto meet only if they
// stop polls. A stop between two commands leaves one running or queued, and then:
//
//   - If an abort crosses it, the driver jams: polls seem to start, and no command is sent.
//     For that it must cross the bus before the aborting thread runs again.
//   - If it raises a link in active mode before any target was found, the kernel crashes.
//   - If a link is started behind it, the driver can deadlock; see activate.
//
// So stops are timed by awaitSafeStop, which a killed daemon or a busy machine can miss.
// After a miss, the source shows two more ways to the deadlock: a stray command that finds
// a target during a stop, and a silent wait as target behind the command that found one.
type pn533Poller struct {
	*commonPoller
	transfers   transferCounter
	foundTarget bool // since it was plugged in

	asInitiator     bool   // the role of the last poll
	afterOneCommand uint64 // the count of transfers once that poll has sent one command
	lastCount       uint64 // see commandSent
	silentPolls     int    // in a row
}

func (c *pn533Poller) plan() pollPlan {
	p := c.commonPoller.plan()
	p.windUp = pn533AfterStop
	switch {
	case p.initiator != 0 && c.hasFoundTarget():
		p.length, p.short = pn533Poll, true
	case p.initiator != 0:
		p.length, p.short = firstContactPoll, true
	case c.role == link.Auto:
		// Polls as initiator are so short that two seldom coincide. The time as target
		// need only vary enough to keep two devices from staying in step.
		p.length = c.controller.Slot + rand.N(c.controller.Slot)
	}
	return p
}

// hasFoundTarget asks for the kernel's list of targets, which lasts until an unplug.
func (c *pn533Poller) hasFoundTarget() bool {
	if !c.foundTarget {
		targets, _ := c.kernel.Targets(c.device.Index)
		c.foundTarget = len(targets) > 0
	}
	return c.foundTarget
}

func (c *pn533Poller) start(p pollPlan, replace bool) error {
	count, _ := c.transfers.read()
	c.asInitiator, c.afterOneCommand = p.initiator != 0, count+transfersPerCommand
	if replace {
		c.afterOneCommand += transfersPerAbort
	}
	return c.commonPoller.start(p, replace)
}

func (c *pn533Poller) await(ctx context.Context, events events, p pollPlan) (nfcnl.Event, error) {
	event, err := c.commonPoller.await(ctx, events, p)
	if errors.Is(err, errNoEvent) && p.initiator != 0 {
		ctx, safe := context.WithCancelCause(ctx)
		var timing sync.WaitGroup
		timing.Go(func() { awaitSafeStop(ctx, c.transfers); safe(errNoEvent) })
		event, err = events.awaitContact(ctx, stuckAfter)
		safe(nil)
		timing.Wait()
	}
	if errors.Is(err, errNoEvent) {
		c.checkForJam()
	}
	return event, err
}

func (c *pn533Poller) succeeded() { c.initiatingSince, c.silentPolls = time.Time{}, 0 }

// activate first waits until the driver has no command left. It starts a link with the
// device's lock held, and waits behind any earlier command. If that one finds the target
// too, it needs the lock, and the kernel's netlink is blocked until the machine is restarted.
//
// Most often the poll's first command has found the target, and the count of transfers
// shows that no other has followed. Otherwise only a long silence shows it.
func (c *pn533Poller) activate(ctx context.Context, events events, t nfcnl.Target) (nfcnl.Event, error) {
	if !c.asInitiator {
		// The poll before found the target, and this one's command waits without a limit.
		return events.await(ctx, eventDelay, nfcnl.LinkUp)
	}
	silence := watchSilence(c.transfers)
	for range maxSilenceChecks {
		if raised, err := events.await(ctx, silenceCheckPeriod, nfcnl.LinkUp); !errors.Is(err, errNoEvent) {
			return raised, err
		}
		if length := silence.length(); length >= longestCommand || length >= pollPause && silence.count == c.afterOneCommand {
			return c.commonPoller.activate(ctx, events, t)
		}
	}
	return nfcnl.Event{}, errStillSending
}

func (c *pn533Poller) release() {
	if !c.initiatingSince.IsZero() {
		time.Sleep(time.Until(c.initiatingSince.Add(pn533Poll)))
		awaitSafeStop(context.Background(), c.transfers)
	}
	c.endAll(pn533AfterStop)
}

// mayPowerOff tries the queue with a poll as target, which makes no field. A power-off
// that waits behind a jammed queue blocks the kernel's netlink for good.
func (c *pn533Poller) mayPowerOff() bool {
	c.commandSent()
	if c.kernel.StartPoll(c.device.Index, 0, nfcnl.ProtocolNFCDEP) != nil {
		return false
	}
	defer c.release()
	return c.commandSent()
}

// commandSent reports whether a command has reached the chip since the last call.
// An abort alone takes one transfer, and a command takes at least two.
func (c *pn533Poller) commandSent() bool {
	count, known := c.transfers.read()
	since := count - c.lastCount
	c.lastCount = count
	return !known || since >= 2
}

func (c *pn533Poller) jammed() bool { return c.silentPolls >= jammedAfter }

// checkForJam reports the start or the end of a jam, after a poll that found nothing.
func (c *pn533Poller) checkForJam() {
	wasJammed := c.jammed()
	if c.silentPolls++; c.commandSent() {
		c.silentPolls = 0
	}
	switch jammed := c.jammed(); {
	case jammed && !wasJammed:
		c.report(link.Down, errJammed)
	case !jammed && wasJammed:
		c.report(link.Polling, nil)
	}
}

// unsendable gives the PDUs that make a command a multiple of 64 bytes long. The driver
// leaves out the empty USB packet that must follow those, which may stall the chip.
func (*pn533Poller) unsendable(initiator bool) link.Lengths {
	// Around the PDU are LLCP's header, the chip's frame and, for an initiator,
	// the target's number.
	const usbPacket, wrapping = 64, 2 + 9
	if initiator {
		return link.Lengths{First: usbPacket - wrapping - 1, Step: usbPacket}
	}
	return link.Lengths{First: usbPacket - wrapping, Step: usbPacket}
}

// An acr122uPoller is for the pn533 reader whose commands cannot be aborted. A poll that
// has not run out when the next starts goes on beside it, and such polls pile up.
type acr122uPoller struct {
	*commonPoller
	transfers transferCounter
}

func (c acr122uPoller) release() {
	wasInitiating := !c.initiatingSince.IsZero()
	if c.commonPoller.release(); wasInitiating {
		awaitSilence(c.transfers, harmlessCommand)
	}
}
