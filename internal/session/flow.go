package session

import "errors"

// A flow joins a stream to a session's frames, in both directions. The session's lock guards it.
type flow struct {
	stream *Stream
	mux    *mux
	id     streamID
	kind   Kind
}

// react follows each change of the stream, and removes one that has broken or finished. A
// stream that nobody has accepted stays, so that it still counts against the peer's limit.
func (f *flow) react() {
	st, can := f.stream, *f.mux.can
	if st.err == nil {
		f.queueAnswers()
		f.mux.outbox.schedule(f)
	} else {
		f.withdraw()
	}
	if reset, ok := errors.AsType[*ResetError](st.err); ok && !reset.ByPeer {
		f.mux.outbox.queue(numberFrame(frameReset, f.id, uint64(reset.Reason.knownTo(can))), atOnce)
	}
	inDone := st.in.stopSent || st.in.ended && !can.Delivery
	st.over = st.err != nil || st.accepted() && inDone && st.out.done()
	if st.over {
		f.mux.remove(f)
	}
}

// queueAnswers queues the ACCEPT, CREDIT and STOP that are due. An answer waits for the
// program's reply if one is likely.
func (f *flow) queueAnswers() {
	st, in, queue := f.stream, &f.stream.in, f.mux.outbox.queue
	if st.acceptance == acceptDue {
		st.acceptance = accepted
		queue(frame{typ: frameAccept, stream: f.id}, patientlyIf(len(in.unread) > 0 || in.ended))
	}
	if due := in.read - in.credited; due >= window/2 && !in.ended {
		when := atOnce
		if in.room() >= window/4 {
			when = withAnother
		}
		in.credited = in.read
		queue(numberFrame(frameCredit, f.id, due), when)
	}
	// An acknowledgement would not confirm delivery: bytes that have arrived can still be discarded.
	delivered := st.accepted() && in.drained() && f.mux.can.Delivery
	if (in.abandoned || delivered) && !in.stopSent {
		in.stopSent = true
		queue(numberFrame(frameStop, f.id, in.read), patientlyIf(!in.abandoned && st.out.end == stillWriting))
	}
}

func patientlyIf(replyLikely bool) urgency {
	if replyLikely {
		return patiently
	}
	return atOnce
}

// isRequest reports whether the peer opened the stream, and to a program.
func (f *flow) isRequest() bool { return !f.stream.local && f.kind == ToProgram }

// awaitsReply reports whether a request still lacks its ACCEPT, or a reply that is likely.
func (f *flow) awaitsReply() bool {
	st := f.stream
	asked := st.in.arrived > 0 || st.in.ended
	replied := st.out.written > 0 || st.out.end != stillWriting
	return f.isRequest() && (!st.accepted() || asked && !replied)
}

// awaitsEnd reports whether a finished request has a reply that is all unsent and shorter than room,
// and that lacks only its end.
func (f *flow) awaitsEnd(room int) bool {
	out := &f.stream.out
	shortAndUnsent := len(out.unsent) > 0 && len(out.unsent) < room && uint64(len(out.unsent)) == out.written
	return f.isRequest() && f.stream.in.ended && out.end == stillWriting && shortAndUnsent
}

func (f *flow) withdraw() {
	if st := f.stream; st.local || st.out.written > 0 || st.out.end >= endSent {
		f.mux.outbox.withdraw(f.id)
	}
}

// pack adds what the stream can send. It reports false if the packet had no room.
func (f *flow) pack(p *packer) bool {
	out := &f.stream.out
	if !out.sendable() {
		return true
	}
	n := p.addData(f.id, out.unsent[:min(len(out.unsent), out.credit)])
	out.unsent = out.unsent[n:]
	out.credit -= n
	f.stream.changed.Broadcast()
	if len(out.unsent) == 0 && out.end == endQueued {
		fin := numberFrame(frameFin, f.id, out.written)
		if !f.mux.can.Length {
			fin.body = nil
		}
		if p.add(fin) {
			out.end = endSent
		}
	}
	return n > 0 || out.end == endSent
}

// handle takes a frame that the peer has sent for this stream.
func (f *flow) handle(received frame) error {
	st := f.stream
	switch typ := received.typ; {
	case typ == frameAccept:
		if !st.local || st.accepted() {
			return violation("ACCEPT out of place")
		}
		st.acceptance = accepted
	case st.in.ended && (typ == frameData || typ == frameFin):
		return violation("DATA or FIN after FIN")
	case typ == frameData:
		if len(received.body) > st.in.room() {
			return violation("DATA beyond the credit")
		}
		st.in.add(received.body)
	case typ == frameFin && !f.mux.can.Length:
		st.in.ended = true
	default:
		return f.handleNumber(received)
	}
	return nil
}

func (f *flow) handleNumber(received frame) error {
	n, err := received.number()
	if err != nil {
		return err
	}
	switch received.typ {
	case frameFin:
		return f.stream.in.end(n)
	case frameCredit:
		return f.stream.out.addCredit(n)
	case frameStop:
		f.stream.out.stop(n)
		f.withdraw()
	case frameReset:
		f.stream.fail(&ResetError{Reason: Reason(n), ByPeer: true})
	}
	return nil
}
