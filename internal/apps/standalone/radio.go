package standalone

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// startTime is how long the transports get to find their adapters, before the command may say
	// that there is none.
	startTime = time.Second

	// takenLimit is how long another program may keep the card or the port. Windows itself has a
	// short look at each new card.
	takenLimit = 3 * time.Second
)

// awaitAdapters returns once each of count transports has said what it has, or after startTime.
func awaitAdapters(ctx context.Context, client socket.Client, count int) {
	isStarting := func(a report.Adapter) bool { return a.State == string(link.Absent) && a.Error == "" }
	awaitStatus(ctx, client, func(s socket.Status) bool {
		return len(s.Adapters) >= count && !slices.ContainsFunc(s.Adapters, isStarting)
	})
}

// AwaitPeer gives a peer that is touching already the time to link with a device that has just been
// opened. Without an open device it does nothing.
func (d *Device) AwaitPeer(ctx context.Context) {
	if d.opened != nil {
		awaitStatus(ctx, d.opened.Client(), func(s socket.Status) bool { return len(s.Peers) > 0 })
	}
}

func awaitStatus(ctx context.Context, client socket.Client, done func(socket.Status) bool) {
	ctx, cancel := context.WithTimeout(ctx, startTime)
	defer cancel()
	for status, err := range client.Watch(ctx) {
		if err != nil || done(status) {
			return
		}
	}
}

// failIfRadioIsTaken calls fail once another program has had an adapter for takenLimit. After the
// first link it leaves the command alone.
func failIfRadioIsTaken(ctx context.Context, client socket.Client, fail context.CancelCauseFunc) {
	var pending *time.Timer
	forgive := func() {
		if pending != nil {
			pending.Stop()
			pending = nil
		}
	}
	defer forgive()
	for status, err := range client.Watch(ctx) {
		inUse := slices.IndexFunc(status.Adapters, func(a report.Adapter) bool { return a.Problem == report.InUse })
		switch {
		case err != nil || len(status.Peers) > 0:
			return
		case inUse < 0:
			forgive()
		case pending == nil:
			taken := errTaken(status.Adapters[inUse])
			pending = time.AfterFunc(takenLimit, func() { fail(taken) })
		}
	}
}

func errTaken(a report.Adapter) error {
	cause := fmt.Sprintf("%s: %s", a.Name, a.Error)
	return fault.New(fault.Failed, cause).Advise("if that program is nfcsecd, leave --transport out and use the daemon")
}

// ReportProblems says each new error of an adapter until stop is called, since the user has no
// daemon's log to look in. Without an open device it does nothing.
func (d *Device) ReportProblems(ctx context.Context, say func(string)) (stop func()) {
	if d.opened == nil {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		said := map[string]string{}
		for status, err := range d.opened.Client().Watch(ctx) {
			if err != nil { // The command has ended.
				return
			}
			for _, a := range status.Adapters {
				if a.Error != "" && a.Error != said[a.Name] {
					say(describeError(a))
				}
				said[a.Name] = a.Error
			}
		}
	})
	return func() {
		cancel()
		watcher.Wait()
	}
}

// describeError replaces a transport's own words for a missing right, since those are about the daemon's user.
func describeError(a report.Adapter) string {
	if a.Problem == report.Denied {
		return a.Name + ": this user may not use it; run nfcsec doctor with the same --transport"
	}
	return a.Name + ": " + a.Error
}
