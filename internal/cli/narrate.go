package cli

import (
	"context"
	"fmt"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/control"
	"github.com/nfcsecd/nfcsecd/internal/report"
)

// waitFor says what the command waits for and then, until stop is called, each
// new thing that stands in its way.
func (a *app) waitFor(ctx context.Context, what string) (stop func()) {
	if a.quiet {
		return func() {}
	}
	a.say("waiting for " + what + "; hold the devices together")
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		said := map[string]bool{}
		// If this fails, so does the command's own request.
		_, _ = control.AwaitStatus(ctx, a.client.Path, func(s report.Status) bool {
			now := map[string]bool{}
			for _, obstacle := range obstacles(s) {
				if now[obstacle] = true; !said[obstacle] {
					a.say(obstacle)
				}
			}
			said = now
			return false
		})
	})
	return func() { cancel(); watcher.Wait() }
}

func obstacles(s report.Status) (list []string) {
	for _, a := range s.Adapters {
		if a.Error != "" {
			list = append(list, fmt.Sprintf("%s: %s", a.Name, a.Error))
		}
	}
	return list
}
