package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

const parted = "the devices parted; waiting for the next tap"

// waitFor comes before a command's first request. It says what the command waits for, and prints
// each new problem in the daemon's status, such as a missing adapter, until stop is called.
// Without a daemon it says nothing, since the command is about to fail.
func (a *app) waitFor(ctx context.Context, what string) (stop func()) {
	a.outcome.started.Store(true)
	if a.isQuiet() {
		return func() {}
	}
	if _, err := a.client.Status(ctx); err == nil {
		a.say("waiting for " + what + "; hold the devices together")
	}
	ctx, cancel := context.WithCancel(ctx)
	client := a.client
	var watcher sync.WaitGroup
	watcher.Go(func() {
		var seen obstaclesSeen
		chosen := chosenPeer{client.Path, client.Peer}
		// An error is for the command's own request to report. That may outlast a restart.
		for delay := restartDelay; ctx.Err() == nil; delay.Sleep(ctx) {
			for s, err := range client.Watch(ctx) {
				id := chosen.id(ctx)
				if err != nil || ctx.Err() != nil { // The end of ctx may have left a name unresolved.
					break
				}
				wanted := cmp.Or(a.met.Load(), &id)
				for _, news := range seen.news(s, *wanted, client.Adapter) {
					a.say(news)
				}
			}
		}
	})
	return func() { cancel(); watcher.Wait() }
}

// obstaclesSeen is what a command has told its user.
type obstaclesSeen struct {
	said   []string
	parted []string // the keys of the sessions that wait
}

// news returns the obstacles that were not there before, and says when a peer that left is back.
func (seen *obstaclesSeen) news(s report.Status, wanted, adapter string) (list []string) {
	now := obstacles(s, wanted)
	if missing := report.MissingAdapter(adapter, s.Adapters); adapter != "" && missing != "" {
		now = append(now, missing)
	}
	list = slices.DeleteFunc(slices.Clone(now), func(obstacle string) bool { return slices.Contains(seen.said, obstacle) })
	var waiting []string
	for _, p := range s.Peers {
		switch {
		case !isWanted(p, wanted):
		case p.State == report.Waiting:
			waiting = append(waiting, p.Key)
		case slices.Contains(seen.parted, p.Key):
			list = append(list, "the devices touch again")
		}
	}
	seen.said, seen.parted = now, waiting
	return list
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
	for _, p := range s.Peers {
		switch {
		case isWanted(p, wanted) && p.State == report.Waiting && !slices.Contains(list, parted):
			list = append(list, parted)
		case !isWanted(p, wanted) && p.State == report.Linked:
			list = append(list, "another device is touching: "+describeWithLabel(p))
		}
	}
	return list
}
