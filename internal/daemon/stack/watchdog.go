package stack

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// A watchdog is the daemon's link.Watchdog. The zero value is ready to use.
type watchdog struct {
	mu  sync.Mutex
	due map[string]time.Time // when each loop must next call Alive
}

func (w *watchdog) Alive(loop string, within time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if within == 0 {
		delete(w.due, loop)
		return
	}
	if w.due == nil {
		w.due = map[string]time.Time{}
	}
	w.due[loop] = time.Now().Add(within)
}

// overdue names the loops that have not called Alive in time.
func (w *watchdog) overdue() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(w.due)), func(loop string) bool { return time.Now().Before(w.due[loop]) })
}
