package session

import (
	"errors"
	"sync"
)

const (
	// MaxStreams is how many streams each side may have open for programs in a session.
	MaxStreams = 256
	// maxDaemonStreams is how many streams of the kind BetweenDaemons each side may have open as well.
	maxDaemonStreams = 128

	maxName = 80
)

// ErrTooManyStreams is Open's error at [MaxStreams].
var ErrTooManyStreams = errors.New("too many channels to this peer")

// A mux is a session's streams, and the frames that carry them. It knows nothing of greetings,
// links or keys. The session's lock guards it.
type mux struct {
	carrier Carrier
	lock    sync.Locker
	can     *Features

	flows    map[streamID]*flow
	opened   [2]uint64 // streams ever opened, by side
	outbox   outbox
	received uint8 // packets with frames, modulo 256
}

// The side that opened a stream is the low bit of the stream's ID.
const peersSide, ownSide streamID = 0, 1

func (m *mux) nextID(side streamID) streamID { return streamID(m.opened[side])<<1 | side }

func (m *mux) add(side streamID, name string, kind Kind) *flow {
	f := &flow{mux: m, id: m.nextID(side), kind: kind}
	f.stream = newStream(m.carrier, m.lock, name, side == ownSide, f.react)
	m.flows[f.id] = f
	m.opened[side]++
	return f
}

func (m *mux) remove(f *flow) {
	delete(m.flows, f.id)
	m.outbox.unschedule(f)
}

// has reports whether the condition holds for some stream.
func (m *mux) has(condition func(*flow) bool) bool {
	for _, f := range m.flows {
		if condition(f) {
			return true
		}
	}
	return false
}

// isFull reports whether a side may open no more streams of a kind. The daemons' streams and the
// programs' streams have separate limits.
func (m *mux) isFull(side streamID, kind Kind) bool {
	var ofDaemons, ofPrograms int
	for _, f := range m.flows {
		switch {
		case f.id&1 != side:
		case f.kind == BetweenDaemons:
			ofDaemons++
		default:
			ofPrograms++
		}
	}
	if kind == BetweenDaemons {
		return ofDaemons >= maxDaemonStreams
	}
	return ofPrograms >= MaxStreams
}

// isIdle reports whether no program has a stream. The daemons' streams do not count, since the
// daemons open them again in any session with the peer.
func (m *mux) isIdle() bool {
	return !m.has(func(f *flow) bool { return f.kind != BetweenDaemons })
}

// needsLink reports whether a program is held up while there is no link. A Rendezvous that is
// not yet accepted does not count, since it is opened in every session.
func (m *mux) needsLink() bool {
	return m.has(func(f *flow) bool {
		isOwnRequest := f.stream.local && f.kind == ToProgram
		return f.kind != BetweenDaemons && (f.stream.accepted() || isOwnRequest)
	})
}

// request opens a stream from this side.
func (m *mux) request(r Request) (*Stream, error) {
	switch {
	case r.Name == "" || len(r.Name) > maxName:
		return nil, errors.New("bad service name")
	case m.isFull(ownSide, r.Kind):
		return nil, ErrTooManyStreams
	}
	f := m.add(ownSide, r.Name, r.Kind)
	f.stream.out.add(r.Data)
	if r.Last {
		f.stream.out.end = endQueued
	}
	m.outbox.queue(frame{frameOpen, f.id, []byte(r.Name)}, atOnce)
	m.outbox.schedule(f)
	return f.stream, nil
}

// handleOpen returns the stream that the peer has opened, or nil if that is one too many.
func (m *mux) handleOpen(open frame, kind Kind) (*Stream, error) {
	if open.stream.reversed() != m.nextID(peersSide) || len(open.body) == 0 || len(open.body) > maxName {
		return nil, violation("bad OPEN")
	}
	full := m.isFull(peersSide, kind)
	st := m.add(peersSide, string(open.body), kind).stream
	if full {
		st.fail(&ResetError{Reason: TooMany})
		return nil, nil
	}
	return st, nil
}

// handle takes a frame for a stream that was opened earlier.
func (m *mux) handle(received frame) error {
	id := received.stream.reversed()
	if id >= m.nextID(id&1) {
		return violation("a frame names a stream that was never opened")
	}
	f := m.flows[id]
	if f == nil { // The stream ended here while this frame was on its way.
		return nil
	}
	defer f.stream.afterChange()
	return f.handle(received)
}

// acknowledge takes the peer's count of packets. An old peer confirms a FIN by that alone.
func (m *mux) acknowledge(count uint8) error {
	arrived, err := m.outbox.acknowledge(count)
	for _, packet := range arrived {
		for _, sent := range packet {
			switch f := m.flows[sent.stream]; {
			case f == nil:
			case sent.typ == frameData:
				f.stream.out.acknowledged += uint64(len(sent.body))
			case sent.typ == frameFin && !m.can.Delivery:
				f.stream.out.end = endConfirmed
				f.stream.afterChange()
			}
		}
	}
	return err
}

// fail breaks every stream that has not finished, and drops what is unsent.
func (m *mux) fail(reason error) {
	m.outbox.discard()
	for _, f := range m.flows {
		f.stream.fail(reason)
	}
}
