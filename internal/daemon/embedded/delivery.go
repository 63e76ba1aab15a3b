package embedded

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// A daemon goes on sending after a program has closed its channel and left. A device leaves with its
// program, so it first waits for the closed channels.
const (
	// stallLimit is how long written bytes may fail to move. A channel that waits for the next tap
	// breaks sooner.
	stallLimit = time.Minute
	// endLimit is how long the peer gets to confirm the end of a channel whose bytes have all arrived.
	endLimit = 3 * time.Second
	// checkPeriod is how often the counts of bytes are read, since no event tells of a change in them.
	checkPeriod = 50 * time.Millisecond
)

// A delivery follows the channels that the program has closed.
type delivery struct {
	arrived map[string]uint64 // by the channel's key
	owed    []string          // the keys of the channels that had bytes on their way at the last look
	movedAt time.Time
	err     error // about the first channel that has lost bytes
}

// awaitDelivery returns an error if bytes that were written to a closed channel have not reached the peer.
func (d *Device) awaitDelivery() error {
	w := delivery{arrived: map[string]uint64{}, movedAt: time.Now()}
	for {
		status, changed := d.engine.Broker.Status()
		w.noteLosses(status.Ended)
		limit := w.look(status.Channels, d.front.ProgramsEnd)
		if d.engine.Broker.OwesSecret() {
			limit = stallLimit
		}
		if time.Since(w.movedAt) >= limit {
			break
		}
		select {
		case <-changed:
		case <-time.After(checkPeriod):
		}
	}
	if w.err == nil && len(w.owed) > 0 {
		return undelivered(fmt.Sprint("the peer has taken nothing for ", stallLimit))
	}
	return w.err
}

// look returns how long the channels are worth waiting for while nothing moves.
func (w *delivery) look(channels []report.Channel, programsEnd func(key string) (closed, hasQueued bool)) (limit time.Duration) {
	w.owed = nil
	for _, c := range channels {
		closed, hasQueued := programsEnd(c.Key)
		if !closed {
			continue
		}
		if c.Arrived > w.arrived[c.Key] {
			w.arrived[c.Key] = c.Arrived
			w.movedAt = time.Now()
		}
		switch {
		case hasQueued || c.Arrived < c.Sent:
			w.owed = append(w.owed, c.Key)
			limit = stallLimit
		case c.State != report.Waiting:
			limit = max(limit, endLimit)
		}
	}
	return limit
}

func (w *delivery) noteLosses(ended []report.Channel) {
	for _, c := range ended {
		isLoss := c.State == report.Broken && c.Arrived < c.Sent && slices.Contains(w.owed, c.Key)
		if isLoss && w.err == nil {
			w.err = undelivered(c.Reason)
		}
	}
}

func undelivered(why string) error {
	return fmt.Errorf("the last bytes of a channel may not have reached the peer: %s%.0w", why, syscall.ECONNRESET)
}
