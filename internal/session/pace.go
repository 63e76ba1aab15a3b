package session

import (
	"cmp"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// The kernel drops what overflows its queues and reports nothing, so a sender
// paces itself by the peer's acknowledgements.
const (
	// A program's answer misses the kernel's next turn on each side. So to keep
	// the link busy, this many frames and this many packets must be on their way.
	// Any more would only delay a short message behind a bulk stream.
	framesInFlight  = 6
	packetsInFlight = 3

	// A packet of several frames has less overhead, but the frames that answer it
	// cannot carry data. It is used after quietPackets with no data from the peer.
	quietPackets = 12

	// Such a packet must cross in this time. The kernel's timer for a lost link
	// spans a whole packet each way.
	packetTime = 150 * time.Millisecond
)

// A pacer counts the packets on their way, and learns the link's speed from them.
type pacer struct {
	sch *secure.SCH

	flights  []flight
	perFrame time.Duration // zero until it is known
	loud     int           // packets to send before the peer counts as quiet
}

type flight struct {
	frames int
	queue  int // frames in flight once it was sent, or zero if its time says nothing
	sentAt time.Time
}

// frames is how many of the link's frames a packet takes.
func (p *pacer) frames(size int) int {
	n := 1
	for p.sch.Capacity(n) < min(size, p.sch.MaxData) {
		n++
	}
	return n
}

func (p *pacer) sent(now time.Time, size int) {
	n := p.frames(size)
	queue := p.inFlight() + n
	if queue < framesInFlight && (!p.sch.LockStep || size < p.sch.FrameData) {
		queue = 0
	}
	p.flights = append(p.flights, flight{n, queue, now})
	p.loud = max(0, p.loud-1)
}

// acked notes that all but the last left packets have arrived. One that went out
// behind a full queue shows the link's speed, however the acknowledgements bunch.
// So does a full one in lock step.
func (p *pacer) acked(now time.Time, left int) {
	for ; len(p.flights) > left; p.flights = p.flights[1:] {
		if f := p.flights[0]; f.queue > 0 {
			sample := max(1, now.Sub(f.sentAt)/time.Duration(f.queue))
			p.perFrame = (3*cmp.Or(p.perFrame, sample) + sample) / 4
		}
	}
}

func (p *pacer) inFlight() (frames int) {
	for _, f := range p.flights {
		frames += f.frames
	}
	return frames
}

// full reports whether the next packet must wait. One that would otherwise carry
// only an acknowledgement costs its frame anyway, and so may go further.
func (p *pacer) full(acknowledging bool) bool {
	limit := framesInFlight
	if acknowledging {
		limit *= 2
	}
	return p.inFlight() >= limit && len(p.flights) >= packetsInFlight
}

// packetFrames is how many frames the next packet may fill.
func (p *pacer) packetFrames() int {
	if p.loud > 0 && !p.sch.LockStep || p.perFrame == 0 {
		return 1
	}
	return int(min(max(1, packetTime/p.perFrame), framesInFlight))
}
