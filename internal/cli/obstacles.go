package cli

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/names"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

const parted = "the devices parted; waiting for the next tap"

// waitFor says what the command waits for, and reports obstacles until stop is called.
// Without a daemon it says nothing, since the command is about to fail.
func (a *app) waitFor(ctx context.Context, what string) (stop func()) {
	if a.quiet {
		return func() {}
	}
	if _, err := control.Status(ctx, a.client.Path); err == nil {
		a.say("waiting for " + what + "; hold the devices together")
	}
	return a.reportObstacles(ctx)
}

// reportObstacles prints each new problem that the daemon's status shows, such as a
// missing adapter, until stop is called.
func (a *app) reportObstacles(ctx context.Context) (stop func()) {
	if a.quiet {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		var said []string
		say := func(s report.Status) bool {
			said = a.sayObstacles(s, said)
			return false
		}
		// An error is for the command's own request to report. That may outlast a restart.
		for delay := restartDelay; ctx.Err() == nil; delay.Sleep(ctx) {
			_, _ = control.AwaitStatus(ctx, a.client.Path, say)
		}
	})
	return func() { cancel(); watcher.Wait() }
}

// sayObstacles prints those that were not said before, and returns them all.
func (a *app) sayObstacles(s report.Status, said []string) []string {
	now := obstacles(s, a.client.Peer)
	if missing := report.MissingAdapter(a.client.Adapter, s.Adapters); a.client.Adapter != "" && missing != "" {
		now = append(now, missing)
	}
	for _, obstacle := range now {
		if !slices.Contains(said, obstacle) {
			a.say(obstacle)
		}
	}
	if slices.Contains(said, parted) && !slices.Contains(now, parted) && len(s.Peers) > 0 {
		a.say("the devices touch again")
	}
	return now
}

// obstacles lists what stands in the way of a request for the peer with the wanted ID,
// or for any peer if that is empty.
func obstacles(s report.Status, wanted string) (list []string) {
	if len(s.Adapters) == 0 {
		list = append(list, "there is no NFC adapter; plug one in, or run nfcsec doctor")
	}
	for _, a := range s.Adapters {
		if a.Error != "" {
			list = append(list, fmt.Sprintf("%s: %s", a.Name, a.Error))
		} else if a.State != "polling" && a.State != "linked" {
			list = append(list, fmt.Sprintf("%s is %s; run nfcsec doctor", a.Name, a.State))
		}
	}
	list = append(list, s.Problems...)
	isWanted := func(p report.Peer) bool { return isNamed(p, wanted) }
	for _, p := range s.Peers {
		switch {
		case isWanted(p) && p.State == report.Waiting && !slices.Contains(list, parted):
			list = append(list, parted)
		case !isWanted(p) && p.State == report.Linked:
			list = append(list, "another device is touching: "+describeWithLabel(p))
		}
	}
	return list
}

// isNamed reports whether a peer is the one that choosePeer has left in --peer.
func isNamed(p report.Peer, name string) bool {
	return name == "" || p.ID == name || p.Paired && names.Fold(p.Label) == names.Fold(name)
}
