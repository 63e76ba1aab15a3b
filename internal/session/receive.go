package session

import (
	"github.com/nfcsecd/nfcsecd/internal/text"
)

// events are what a packet brought that the observer must be told of. That happens
// after the lock is released.
type events struct {
	opened   []*Stream
	labelled bool
}

func (s *Session) notifyObserver(e events) {
	if e.labelled {
		s.manager.observer.Changed(s, Labelled)
	}
	for _, st := range e.opened {
		s.manager.observer.Incoming(st)
	}
}

func (s *Session) handle(f frame, e *events) error {
	id := f.stream ^ 1 // from the sender's view to ours
	switch {
	case len(s.control) > maxControl:
		return violation("it asks for more answers than it takes")
	case f.typ == framePing || f.typ >= firstOptionalFrame:
		return nil
	case f.typ == frameLabel:
		s.peer.Label, e.labelled = text.Clean(string(f.body), MaxLabel), true
		return nil
	case f.typ == frameBye:
		return errPeerLeft
	case f.typ == frameOpen:
		return s.handleOpen(id, string(f.body), e)
	case f.typ > frameBye:
		return violation("unknown frame type")
	case id >= s.nextID(id&1):
		return violation("a frame names a stream that was never opened")
	}
	st := s.streams[id]
	if st == nil {
		return nil // The stream ended here while this frame was on its way.
	}
	defer st.afterChange()
	return st.handle(f)
}

func (s *Session) handleOpen(id streamID, name string, e *events) error {
	if id != s.nextID(0) || name == "" || len(name) > maxName {
		return violation("bad OPEN")
	}
	st := s.addStream(0, name)
	if s.open[0] > MaxStreams {
		st.reset(TooMany)
	} else {
		e.opened = append(e.opened, st)
	}
	return nil
}

func (st *Stream) handle(f frame) error {
	switch f.typ {
	case frameAccept:
		if !st.id.local() || st.accepted {
			return violation("ACCEPT out of place")
		}
		st.accepted = true
	case frameData:
		if st.finReceived || len(f.body) > st.room {
			return violation("DATA after FIN or beyond the credit")
		}
		st.room -= len(f.body)
		if !st.stopped {
			st.in = append(st.in, f.body...)
		}
	case frameFin:
		if st.finReceived {
			return violation("a second FIN")
		}
		st.finReceived = true
	default:
		n, err := f.number()
		if err != nil {
			return err
		}
		return st.handleNumber(f.typ, n)
	}
	return nil
}

func (st *Stream) handleNumber(typ frameType, n uint64) error {
	switch typ {
	case frameCredit:
		if n > uint64(maxCredit-st.credit) {
			return violation("too much credit")
		}
		st.credit += int(n)
		st.session.schedule(st)
	case frameStop:
		st.peerStopped, st.out = true, nil
		st.session.withdraw(st)
		if n != st.written {
			st.failOut(ErrPeerClosed)
		}
	case frameReset:
		st.fail(&ResetError{Reason: Reason(n), ByPeer: true})
	}
	return nil
}
