package secure

import (
	"fmt"
	"time"
)

// A handshake costs a key agreement, and a faulty PDU an answer and a log line.
// A link gets floodBurst of them at once, and one more each floodPeriod.
const (
	floodBurst  = 64
	floodPeriod = 25 * time.Millisecond
)

var errFlood = fmt.Errorf("the peer sent over %d handshakes or faulty PDUs in a rush, so the link was dropped", floodBurst)

// A floodGauge is the time at which all that was charged will be forgiven.
type floodGauge struct{ clear time.Time }

func (g *floodGauge) charge(now time.Time) {
	if g.clear.Before(now) {
		g.clear = now
	}
	g.clear = g.clear.Add(floodPeriod)
}

func (g *floodGauge) refund() { g.clear = g.clear.Add(-floodPeriod) }

func (g *floodGauge) overflows(now time.Time) bool { return g.clear.Sub(now) > floodBurst*floodPeriod }
