package session

import (
	"bytes"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// events are what a packet brought that is acted on after the lock is released.
type events struct {
	opened     []*Stream
	labelled   bool
	summarised bool
	upgraded   bool
	yield      []byte // the body of a YIELD
}

func (e events) tell(observer Observer, s *Session) {
	if e.upgraded {
		observer.Changed(s, Upgraded)
	}
	if e.labelled {
		observer.Changed(s, Labelled)
	}
	if e.summarised {
		observer.Changed(s, Summarised)
	}
	for _, st := range e.opened {
		observer.Incoming(st)
	}
}

// handle takes one frame of a packet. The lock must be held.
func (s *Session) handle(f frame, sealed bool, e *events) error {
	switch {
	case s.streams.outbox.overflows():
		return violation("it asks for more answers than it takes")
	case f.typ == framePing:
	case f.typ == frameKey && sealed:
		return violation("it has sent KEY while a pair key is in use")
	case f.typ == frameKey:
		before := s.key.state
		err := s.key.receive(f.body)
		e.upgraded = e.upgraded || s.key.state != before
		return err
	case s.key.state == keyAgreed && !sealed:
		return violation("it has sent a frame without the pair key")
	case f.typ == frameYield:
		e.yield = f.body
	case f.typ == frameSummary:
		s.summaries.peers = bytes.Clone(f.body)
		e.summarised = true
	case f.typ >= firstOptionalFrame:
	case f.typ > frameKey:
		return violation("unknown frame type")
	case f.typ == frameLabel:
		s.peer.Label = text.Clean(string(f.body), MaxLabel)
		e.labelled = true
	case f.typ == frameBye:
		return errPeerLeft
	case f.typ == frameOpen:
		st, err := s.streams.handleOpen(f, s.manager.observer.KindOf(string(f.body)))
		if st != nil {
			st.sealed = sealed
			e.opened = append(e.opened, st)
		}
		return err
	default:
		return s.streams.handle(f)
	}
	return nil
}
