package llcp

import (
	"context"
	"errors"
	"time"
)

const (
	// minFrameCost is less than the kernel charges for any frame, on any machine.
	minFrameCost = 384

	// maxPacketQueue is the kernel memory that unsent datagrams may take: some 50
	// short ones, or 15 of the longest.
	maxPacketQueue = 64 << 10

	// recheckInterval paces the waits that the kernel has no event for. It is
	// shorter than one exchange on the radio.
	recheckInterval = 10 * time.Millisecond
)

// queuedBelow says errNotYet while the unsent frames cost limit or more.
func (d descriptor) queuedBelow(limit int) error {
	mem, err := d.memory()
	if err != nil {
		return err
	}
	// Disconnection empties the queue too, so check for it afterwards.
	if err := d.alive(); err != nil {
		return err
	}
	if mem.queued >= limit {
		return errNotYet
	}
	return nil
}

// drained says errNotYet while any frame of the socket is left in the kernel.
func (d descriptor) drained() error { return d.queuedBelow(minFrameCost) }

func (s *socket) drain(ctx context.Context) error {
	return recheck(ctx, func() error { return s.control(descriptor.drained) })
}

// recheck calls check until it says something other than errNotYet.
func recheck(ctx context.Context, check func() error) error {
	for {
		if err := check(); !errors.Is(err, errNotYet) {
			return err
		}
		select {
		case <-time.After(recheckInterval):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
