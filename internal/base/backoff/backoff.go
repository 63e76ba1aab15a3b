// Package backoff spaces out retries.
package backoff

import (
	"context"
	"time"
)

// A Delay doubles from Min to Max.
type Delay struct {
	Min, Max time.Duration
	last     time.Duration
}

// Next returns the wait before the next try.
func (d *Delay) Next() time.Duration {
	d.last = min(max(2*d.last, d.Min), d.Max)
	return d.last
}

// Reset goes back to Min, after a success.
func (d *Delay) Reset() { d.last = 0 }

// Sleep waits for Next, or until ctx ends.
func (d *Delay) Sleep(ctx context.Context) {
	timer := time.NewTimer(d.Next())
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}
