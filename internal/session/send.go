package session

import "slices"

// A packer fills one packet.
type packer struct {
	frames []frame
	room   int // for one more frame, as the last
}

func (p *packer) add(f frame) bool {
	if f.size() > p.room {
		return false
	}
	p.frames = append(p.frames, f)
	p.room -= f.size() + f.lengthSize()
	return true
}

// addData adds as much of data as fits, and returns how much that was.
func (p *packer) addData(id streamID, data []byte) int {
	n := min(len(data), p.room-frame{stream: id}.size())
	if n <= 0 {
		return 0
	}
	p.add(frame{frameData, id, data[:n:n]})
	return n
}

// pack takes at most size bytes of frames for the next packet: control frames
// first, so that a stream's OPEN precedes its data, then the ready streams.
func (s *Session) pack(size int) []frame {
	p := packer{room: size}
	for len(s.control) > 0 {
		if f := &s.control[0]; !p.add(*f) {
			if f.typ == frameData { // It is being sent again, perhaps on a narrower link.
				f.body = f.body[p.addData(f.stream, f.body):]
			}
			return p.frames
		}
		s.control = s.control[1:]
	}
	for len(s.ready) > 0 {
		st := s.ready[0]
		if !st.pack(&p) {
			break
		}
		s.ready = s.ready[1:]
		if st.scheduled = st.sendable(); st.scheduled {
			s.ready = append(s.ready, st)
		}
	}
	return p.frames
}

// schedule puts st at the end of the ready queue if it has something to send.
func (s *Session) schedule(st *Stream) {
	if !st.scheduled && st.sendable() {
		st.scheduled = true
		s.ready = append(s.ready, st)
		s.signal()
	}
}

func (st *Stream) sendable() bool {
	if st.outDone() {
		return false
	}
	if len(st.out) > 0 {
		return st.credit > 0
	}
	return st.closing && !st.finSent
}

// pack adds what st can send. It reports false if the packet had no room.
func (st *Stream) pack(p *packer) bool {
	if !st.sendable() {
		return true
	}
	n := p.addData(st.id, st.out[:min(len(st.out), st.credit)])
	st.out, st.credit = st.out[n:], st.credit-n
	st.changed.Broadcast()
	if len(st.out) == 0 && st.closing {
		st.finSent = p.add(frame{typ: frameFin, stream: st.id})
	}
	return n > 0 || st.finSent
}

// acknowledge drops the packets that the peer has received. The count is their
// total in this session, modulo 256.
func (s *Session) acknowledge(count uint8) error {
	n := int(count - s.acked)
	if n > len(s.inFlight) {
		return violation("it acknowledged a packet that was not sent")
	}
	for _, packet := range s.inFlight[:n] {
		for _, f := range packet {
			if st := s.streams[f.stream]; st != nil && f.typ == frameFin && !s.confirmsDelivery() {
				st.finConfirmed = true
				st.afterChange()
			}
		}
	}
	clear(s.inFlight[:n])
	s.inFlight, s.acked = s.inFlight[n:], count
	return nil
}

// withdrawnName replaces the name in the OPEN of a stream that broke before the peer
// acknowledged it. The OPEN itself must stay, since streams are numbered without gaps.
const withdrawnName = "/"

// withdraw makes sure that nothing more of what st has sent leaves this device, even
// if the link is lost and the session is resumed.
func (s *Session) withdraw(st *Stream) {
	if !st.id.local() && st.written == 0 && !st.finSent {
		return
	}
	withdrawFrom := func(frames []frame) []frame {
		for i, f := range frames {
			if f.typ == frameOpen && f.stream == st.id {
				frames[i].body = []byte(withdrawnName)
			}
		}
		return slices.DeleteFunc(frames, func(f frame) bool {
			return f.stream == st.id && (f.typ == frameData || f.typ == frameFin)
		})
	}
	s.control = withdrawFrom(s.control)
	for i, packet := range s.inFlight {
		s.inFlight[i] = withdrawFrom(packet)
	}
}
