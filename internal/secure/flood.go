package secure

import (
	"fmt"
	"time"
)

// Each handshake costs a key agreement, and each faulty PDU an answer and a log
// line. A peer may cause floodBurst of them at once, and one more each floodPeriod.
const (
	floodBurst  = 64
	floodPeriod = 25 * time.Millisecond
)

var errFlood = fmt.Errorf("the peer sent over %d handshakes or faulty PDUs in a rush, so the link was dropped", floodBurst)

// A floodGauge is a leaky bucket. It stores the time at which it will be empty.
type floodGauge struct{ emptyAt time.Time }

func (g *floodGauge) charge(now time.Time) {
	if g.emptyAt.Before(now) {
		g.emptyAt = now
	}
	g.emptyAt = g.emptyAt.Add(floodPeriod)
}

func (g *floodGauge) refund() { g.emptyAt = g.emptyAt.Add(-floodPeriod) }

func (g *floodGauge) overflows(now time.Time) bool {
	return g.emptyAt.Sub(now) > floodBurst*floodPeriod
}
