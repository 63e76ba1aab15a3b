package session

import (
	"bytes"
	"fmt"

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

func (s *Session) notifyObserver(e events) {
	if e.upgraded {
		s.manager.observer.Changed(s, Upgraded)
	}
	if e.labelled {
		s.manager.observer.Changed(s, Labelled)
	}
	if e.summarised {
		s.manager.observer.Changed(s, Summarised)
	}
	for _, st := range e.opened {
		s.manager.observer.Incoming(st)
	}
}

func (s *Session) handle(f frame, e *events) error {
	id := f.stream ^ 1 // from the sender's view to ours
	switch {
	case s.outbox.overflows():
		return violation("it asks for more answers than it takes")
	case f.typ == frameYield:
		e.yield = f.body
		return nil
	case f.typ == frameSummary:
		s.peerSummary, e.summarised = bytes.Clone(f.body), true
		return nil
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
	if flow := s.flows[id]; flow != nil { // Otherwise the stream ended here while this frame was on its way.
		defer flow.afterChange()
		return flow.handle(f)
	}
	return nil
}

func (s *Session) handleOpen(id streamID, name string, e *events) error {
	if id != s.nextID(0) || name == "" || len(name) > maxName {
		return violation("bad OPEN")
	}
	f := s.addFlow(0, name, s.manager.observer.KindOf(name))
	if f.sealed = s.hybrid.Ready(); s.open[0] > MaxStreams {
		f.fail(&ResetError{Reason: TooMany})
	} else {
		e.opened = append(e.opened, f.Stream)
	}
	return nil
}

func (f *flow) handle(in frame) error {
	switch {
	case in.typ == frameAccept:
		if !f.local || f.accepted {
			return violation("ACCEPT out of place")
		}
		f.accepted = true
	case f.finReceived && (in.typ == frameData || in.typ == frameFin):
		return violation("DATA or FIN after FIN")
	case in.typ == frameData:
		if len(in.body) > f.room() {
			return violation("DATA beyond the credit")
		}
		if f.arrived += uint64(len(in.body)); !f.stopped {
			f.in = append(f.in, in.body...)
		}
	case in.typ == frameFin && !f.session.peer.Can.Length:
		f.finReceived = true
	default:
		n, err := in.number()
		if err != nil {
			return err
		}
		return f.handleNumber(in.typ, n)
	}
	return nil
}

func (f *flow) handleNumber(typ frameType, n uint64) error {
	switch typ {
	case frameFin:
		if n != f.arrived {
			return violation(fmt.Sprintf("it ended a stream after %d bytes, but %d have arrived", n, f.arrived))
		}
		f.finReceived = true
	case frameCredit:
		if n > uint64(maxCredit-f.credit) {
			return violation("too much credit")
		}
		f.credit, f.delivered = f.credit+int(n), min(f.delivered+n, f.written)
	case frameStop:
		f.peerStopped, f.out, f.delivered = true, nil, min(n, f.written)
		f.withdraw()
		if n != f.written {
			f.failOut(ErrPeerClosed)
		}
	case frameReset:
		f.fail(&ResetError{Reason: Reason(n), ByPeer: true})
	}
	return nil
}

// acknowledge takes the peer's count of packets. An old peer confirms a FIN by that alone.
func (s *Session) acknowledge(count uint8) error {
	arrived, err := s.outbox.acknowledge(count)
	for _, packet := range arrived {
		for _, sent := range packet {
			switch f := s.flows[sent.stream]; {
			case f == nil:
			case sent.typ == frameData:
				f.acknowledged += uint64(len(sent.body))
			case sent.typ == frameFin && !s.peer.Can.Delivery:
				f.finConfirmed = true
				f.afterChange()
			}
		}
	}
	return err
}
