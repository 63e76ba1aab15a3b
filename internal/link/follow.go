package link

import (
	"context"
	"sync"
)

// FollowSettings is for a transport with one adapter, which status describes. Until
// ctx ends, it calls run whenever the adapter is on, and stops it when the settings
// change.
func FollowSettings(ctx context.Context, registry Registry, status Status, run func(context.Context, Role)) {
	for ctx.Err() == nil {
		settings, changed := registry.Settings(status.Adapter)
		runCtx, stop := context.WithCancel(ctx)
		var running sync.WaitGroup
		if settings.Off {
			status.State = Off
			registry.Report(status)
		} else {
			running.Go(func() { run(runCtx, settings.Role) })
		}
		for now := settings; now == settings && ctx.Err() == nil; now, changed = registry.Settings(status.Adapter) {
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
		stop()
		running.Wait()
	}
}
