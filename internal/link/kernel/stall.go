package kernel

import (
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// stallAfter is how long a driver may take over a command before users are told.
const stallAfter = 3 * time.Second

var errStalled = errors.New("the driver does not answer; this can last 30 s, and if it lasts longer, reload the driver, plug the adapter in again or restart the machine")

// A timedKernel reports an adapter as down while a command that starts or ends a
// poll or a link, or switches the power, is stuck in its driver.
type timedKernel struct {
	kernel
	report func(link.State, error)
}

func (k timedKernel) timed(command func(dev uint32) error, dev uint32) error {
	reported := make(chan struct{})
	timer := time.AfterFunc(stallAfter, func() {
		defer close(reported)
		k.report(link.Down, errStalled)
	})
	err := command(dev)
	if !timer.Stop() {
		<-reported
	}
	return err
}

func (k timedKernel) PowerOn(dev uint32) error  { return k.timed(k.kernel.PowerOn, dev) }
func (k timedKernel) PowerOff(dev uint32) error { return k.timed(k.kernel.PowerOff, dev) }
func (k timedKernel) StopPoll(dev uint32) error { return k.timed(k.kernel.StopPoll, dev) }
func (k timedKernel) LinkDown(dev uint32) error { return k.timed(k.kernel.LinkDown, dev) }

func (k timedKernel) LinkUp(dev, target uint32) error {
	return k.timed(func(dev uint32) error { return k.kernel.LinkUp(dev, target) }, dev)
}

func (k timedKernel) DeactivateTarget(dev, target uint32) error {
	return k.timed(func(dev uint32) error { return k.kernel.DeactivateTarget(dev, target) }, dev)
}

func (k timedKernel) StartPoll(dev uint32, initiator, target nfcnl.Protocols) error {
	return k.timed(func(dev uint32) error { return k.kernel.StartPoll(dev, initiator, target) }, dev)
}

func (k timedKernel) ReplacePoll(dev uint32, initiator, target nfcnl.Protocols) error {
	return k.timed(func(dev uint32) error { return k.kernel.ReplacePoll(dev, initiator, target) }, dev)
}
