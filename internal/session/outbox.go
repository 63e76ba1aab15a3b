package session

import "slices"

// maxControl bounds the frames that wait for a peer which provokes answers
// and acknowledges none. An honest peer causes fewer than eight for each stream.
const maxControl = 16 * MaxStreams

// An urgency says when a control frame must leave.
type urgency uint8

const (
	atOnce      urgency = iota
	patiently           // nobody waits for it, so it can wait for company; see holdTime
	withAnother         // only in a packet that leaves anyway
)

// An outbox holds what a session has still to send, and what it has sent and may have to
// send again. It does no I/O and reads no clock. The session's lock guards it.
type outbox struct {
	control  []frame   // to be sent before any stream's data
	patient  int       // how many of those were queued patiently; whatever takes one out calls hurry
	deferred []frame   // those queued withAnother
	ready    []*flow   // streams with something to send, served round-robin
	inFlight [][]frame // packets sent and not acknowledged, oldest first
	acked    uint8     // packets acknowledged by the peer, modulo 256

	wake chan struct{} // tells the conn that there may be something to send
}

func (o *outbox) signal() { signal(o.wake) }

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (o *outbox) queue(f frame, u urgency) {
	switch u {
	case withAnother:
		o.deferred = append(o.deferred, f)
		return
	case patiently:
		o.patient++
	}
	o.control = append(o.control, f)
	o.signal()
}

// schedule puts f at the end of the ready queue if it has something to send.
func (o *outbox) schedule(f *flow) {
	if f.stream.out.sendable() && !slices.Contains(o.ready, f) {
		o.ready = append(o.ready, f)
		o.signal()
	} else if f.stream.out.end == endQueued { // A packet may be waiting for the stream's end.
		o.signal()
	}
}

func (o *outbox) unschedule(f *flow) {
	o.ready = slices.DeleteFunc(o.ready, func(other *flow) bool { return other == f })
}

func (o *outbox) hasControl() bool     { return len(o.control) > 0 }
func (o *outbox) overflows() bool      { return len(o.control) > maxControl }
func (o *outbox) packetsInFlight() int { return len(o.inFlight) }

// canWait reports whether all that there is to send can wait for company, and hurry
// says that it no longer can.
func (o *outbox) canWait() bool {
	return o.patient > 0 && o.patient == len(o.control) && len(o.ready) == 0
}
func (o *outbox) hurry() { o.patient = 0 }

// awaitsEnd reports whether all that cannot wait for company is one reply which lacks only its end.
func (o *outbox) awaitsEnd(room int) bool {
	return o.patient == len(o.control) && len(o.ready) == 1 && o.ready[0].awaitsEnd(room)
}

// releaseCredit lets the deferred frames join the next packet, if one leaves anyway.
func (o *outbox) releaseCredit(acknowledging bool) {
	if acknowledging || len(o.control) > 0 || len(o.ready) > 0 {
		o.control, o.deferred = append(o.control, o.deferred...), nil
	}
}

// pack takes the frames for the next packet: control frames first, so that a stream's OPEN
// precedes its data, then the ready streams. They fill at most size bytes, unless the first
// is longer and cannot be split. No such frame is too long for nfcsec.MinMaxPDU.
func (o *outbox) pack(size int) []frame {
	o.hurry()
	p := packer{room: size}
	if len(o.control) > 0 && o.control[0].typ != frameData {
		p.room = max(size, o.control[0].size())
	}
	for ; len(o.control) > 0; o.control = o.control[1:] {
		if f := &o.control[0]; !p.add(*f) {
			if f.typ == frameData { // It is being sent again, perhaps on a narrower link.
				f.body = f.body[p.addData(f.stream, f.body):]
			}
			return p.frames
		}
	}
	for len(o.ready) > 0 && o.ready[0].pack(&p) {
		f := o.ready[0]
		o.ready = o.ready[1:]
		if f.stream.out.sendable() {
			o.ready = append(o.ready, f)
		}
	}
	return p.frames
}

func (o *outbox) sent(packet []frame) { o.inFlight = append(o.inFlight, packet) }

// acknowledge drops the packets that the peer has received, and returns them. The count is
// their total in this session, modulo 256.
func (o *outbox) acknowledge(count uint8) (arrived [][]frame, _ error) {
	n := int(count - o.acked)
	if n > len(o.inFlight) {
		return nil, violation("it acknowledged a packet that was not sent")
	}
	arrived, o.inFlight, o.acked = o.inFlight[:n], slices.Clone(o.inFlight[n:]), count
	return arrived, nil
}

// restart prepares for a new SCH, in which what is in flight is sent again. It returns
// the channel that wakes that SCH's conn.
func (o *outbox) restart() <-chan struct{} {
	o.control, o.inFlight, o.wake = append(slices.Concat(o.inFlight...), o.control...), nil, make(chan struct{}, 1)
	// The greeting has a newer summary, and each SCH its own exchange.
	if stale := func(f frame) bool { return f.typ == frameSummary || f.typ == frameKey }; slices.ContainsFunc(o.control, stale) {
		o.control = slices.DeleteFunc(o.control, stale)
		o.hurry()
	}
	return o.wake
}

// dropLengths takes the length out of each FIN, for a peer that turns out to be too old for it.
func (o *outbox) dropLengths() {
	for i, f := range o.control {
		if f.typ == frameFin {
			o.control[i].body = nil
		}
	}
}

// discard drops everything, at the end of the session.
func (o *outbox) discard() {
	*o = outbox{wake: o.wake}
	o.signal()
}

// withdrawnName replaces the name in the OPEN of a stream that broke before the peer
// acknowledged it. The OPEN itself must stay, since streams are numbered without gaps.
const withdrawnName = "/"

// withdraw makes sure that nothing more of what a stream has sent leaves this device, even
// if the link is lost and the session is resumed.
func (o *outbox) withdraw(id streamID) {
	withdrawFrom := func(frames []frame) []frame {
		for i, f := range frames {
			if f.typ == frameOpen && f.stream == id {
				frames[i].body = []byte(withdrawnName)
			}
		}
		return slices.DeleteFunc(frames, func(f frame) bool {
			return f.stream == id && (f.typ == frameData || f.typ == frameFin)
		})
	}
	o.control = withdrawFrom(o.control)
	for i, packet := range o.inFlight {
		o.inFlight[i] = withdrawFrom(packet)
	}
}
