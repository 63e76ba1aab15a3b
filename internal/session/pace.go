package session

import (
	"cmp"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
)

// The kernel drops what overflows its queues and reports nothing, so a sender
// paces itself by the peer's acknowledgements. A link frame is one frame on the
// radio, not one of the session's frames.
const (
	// An answer is always too late for the kernel's next exchange, on each side. So to
	// keep the link busy, this many short packets must be on their way. One that fills
	// several link frames is acknowledged sooner, and counts as two. Any more would only
	// delay a short message behind a bulk stream.
	minWindow = 6

	// On a fast link, the two hosts' own delays span more packets. There the window is as
	// many link frames as cross in windowTime, up to maxWindow.
	windowTime = 120 * time.Millisecond
	maxWindow  = 12

	// A packet that fills several link frames has less overhead, but the link frames
	// that answer it cannot carry data. So such packets are used only after this
	// many were sent with no data coming from the peer.
	bulkAfter = 12

	// A packet must cross in this time, because the kernel's timer for a lost link
	// spans a whole packet each way.
	packetTime = 150 * time.Millisecond

	// A short message waits behind three packets of a bulk stream. So a packet grows past
	// usualLinkFrames only on a link that is fast enough to carry it in windowTime.
	usualLinkFrames, maxLinkFrames = 4, 8
)

// A pacer counts the packets on their way, and learns the link's speed from them.
type pacer struct {
	sch *secure.SCH

	unacked          []sentPacket
	timePerFrame     time.Duration // for one link frame; zero until it is known
	packetsUntilBulk int           // see bulkAfter
}

type sentPacket struct {
	frames int // link frames
	queue  int // link frames in flight once it was sent; zero if too few to measure the speed
	sentAt time.Time
}

// linkFrames returns how many link frames a packet of this size takes.
func (p *pacer) linkFrames(size int) int {
	n := 1
	for p.sch.Capacity(n) < min(size, p.sch.MaxData) {
		n++
	}
	return n
}

func (p *pacer) sent(now time.Time, size int) {
	n := p.linkFrames(size)
	queue := p.inFlight() + n
	if queue < minWindow && (!p.sch.LockStep || size < p.sch.FrameData) {
		queue = 0
	}
	p.unacked = append(p.unacked, sentPacket{n, queue, now})
	p.packetsUntilBulk = max(0, p.packetsUntilBulk-1)
}

// acked notes that all but the last left packets have arrived. It measures the
// link's speed from those that were sent behind a full queue, or that were full in
// lock step: only their time does not depend on when the peer chose to acknowledge.
func (p *pacer) acked(now time.Time, left int) {
	for ; len(p.unacked) > left; p.unacked = p.unacked[1:] {
		if f := p.unacked[0]; f.queue > 0 {
			sample := max(1, now.Sub(f.sentAt)/time.Duration(f.queue))
			p.timePerFrame = (3*cmp.Or(p.timePerFrame, sample) + sample) / 4
		}
	}
}

func (p *pacer) inFlight() (frames int) {
	for _, f := range p.unacked {
		frames += f.frames
	}
	return frames
}

// full reports whether the next packet must wait. If an acknowledgement is due, a
// link frame is sent anyway, so data may go with it up to twice the usual limit.
func (p *pacer) full(acknowledging bool) bool {
	limit := minWindow
	if p.timePerFrame > 0 {
		limit = int(min(max(minWindow, windowTime/p.timePerFrame), maxWindow))
	}
	if acknowledging {
		limit *= 2
	}
	used := 0
	for _, f := range p.unacked {
		used += min(f.frames, 2)
	}
	return used >= minWindow && p.inFlight() >= limit
}

// gotData notes that the peer has sent data; see bulkAfter.
func (p *pacer) gotData() {
	if !p.sch.ChainsFrames {
		p.packetsUntilBulk = bulkAfter
	}
}

// ranDry notes that there was room for a packet, and nothing to send. The peer may be next to
// speak, and on a slow link a window of long packets would keep it waiting. So the next
// window has short ones.
func (p *pacer) ranDry() {
	if p.timePerFrame*minWindow >= windowTime {
		p.packetsUntilBulk = max(p.packetsUntilBulk, minWindow)
	}
}

// linkFramesPerPacket is how many link frames the next packet may fill.
func (p *pacer) linkFramesPerPacket() int {
	if p.packetsUntilBulk > 0 && !p.sch.LockStep || p.timePerFrame == 0 {
		return 1
	}
	usual := min(packetTime/p.timePerFrame, usualLinkFrames)
	return int(min(max(1, usual, windowTime/p.timePerFrame), maxLinkFrames))
}
