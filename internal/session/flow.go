package session

import (
	"errors"
)

const (
	// window is the credit that each direction of a stream starts with, and so
	// the most that waits for a stalled reader.
	window = 16 << 10

	maxCredit = 1 << 30
)

// A flow is a session's side of a stream. It turns what the program does into frames.
// The session's lock guards it.
type flow struct {
	*Stream
	session *Session
	id      streamID
	kind    Kind

	acceptSent bool
	arrived    uint64 // bytes that the peer has sent
	credited   uint64 // bytes read that were given back as credit
	stopSent   bool

	credit    int  // bytes that this side may still send
	scheduled bool // in outbox.ready
	finSent   bool
}

func (s *Session) addFlow(side streamID, name string, kind Kind) *flow {
	f := &flow{session: s, id: s.nextID(side), kind: kind, credit: window}
	f.Stream = newStream(s, &s.mu, name, f.id.local(), f.react)
	s.flows[f.id] = f
	s.opened[side]++
	s.open[side]++
	return f
}

// room is how many bytes the peer may still send.
func (f *flow) room() int { return window - int(f.arrived-f.credited) }

// react follows each change of the stream, and removes one that has broken or finished. A
// stream that nobody has accepted stays, so that it still counts against the peer's limit.
func (f *flow) react() {
	s := f.session
	if f.err == nil {
		f.queueAnswers()
		s.outbox.schedule(f)
	} else {
		f.withdraw()
	}
	if reset, ok := errors.AsType[*ResetError](f.err); ok && !reset.ByPeer {
		s.outbox.queue(numberFrame(frameReset, f.id, uint64(reset.Reason.knownTo(s.peer.Can))), atOnce)
	}
	inDone := f.stopSent || f.finReceived && !s.peer.Can.Delivery
	if f.over = f.err != nil || f.accepted && inDone && f.outDone(); f.over {
		delete(s.flows, f.id)
		s.open[f.id&1]--
		s.outbox.unschedule(f)
	}
}

// queueAnswers queues the ACCEPT, CREDIT and STOP that are due. An answer waits for the
// program's reply if one is likely.
func (f *flow) queueAnswers() {
	queue := f.session.outbox.queue
	if f.accepted && !f.local && !f.acceptSent {
		f.acceptSent = true
		queue(frame{typ: frameAccept, stream: f.id}, patientlyIf(len(f.in) > 0 || f.finReceived))
	}
	if due := f.read - f.credited; due >= window/2 && !f.finReceived {
		when := atOnce
		if f.room() >= window/4 {
			when = withAnother
		}
		f.credited = f.read
		queue(numberFrame(frameCredit, f.id, due), when)
	}
	// An acknowledgement would not confirm delivery: bytes that have arrived can still be discarded.
	delivered := f.accepted && f.finReceived && len(f.in) == 0 && f.session.peer.Can.Delivery
	if (f.stopped || delivered) && !f.stopSent {
		f.stopSent = true
		queue(numberFrame(frameStop, f.id, f.read), patientlyIf(!f.stopped && !f.closing))
	}
}

func patientlyIf(replyLikely bool) urgency {
	if replyLikely {
		return patiently
	}
	return atOnce
}

// isRequest reports whether the peer opened the stream, and to a program.
func (f *flow) isRequest() bool { return !f.local && f.kind == ToProgram }

// awaitsEnd reports whether a finished request has a reply that is all unsent and shorter than room,
// and that lacks only its end.
func (f *flow) awaitsEnd(room int) bool {
	return f.isRequest() && f.finReceived && !f.closing && len(f.out) > 0 && len(f.out) < room && uint64(len(f.out)) == f.written
}

func (f *flow) withdraw() {
	if f.local || f.written > 0 || f.finSent {
		f.session.outbox.withdraw(f.id)
	}
}

func (f *flow) sendable() bool {
	if f.outDone() {
		return false
	}
	if len(f.out) > 0 {
		return f.credit > 0
	}
	return f.closing && !f.finSent
}

// pack adds what f can send. It reports false if the packet had no room.
func (f *flow) pack(p *packer) bool {
	if !f.sendable() {
		return true
	}
	n := p.addData(f.id, f.out[:min(len(f.out), f.credit)])
	f.out, f.credit = f.out[n:], f.credit-n
	f.changed.Broadcast()
	if len(f.out) == 0 && f.closing {
		fin := numberFrame(frameFin, f.id, f.written)
		if !f.session.peer.Can.Length {
			fin.body = nil
		}
		f.finSent = p.add(fin)
	}
	return n > 0 || f.finSent
}
