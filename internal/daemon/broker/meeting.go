package broker

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// giveWayAfter is how long a meeting waits for the peer to take its stream, while the
// peer's is there to be taken.
const giveWayAfter = time.Second

// errWithdrawn says that nothing has passed on a stream, so a request can start again.
var errWithdrawn = errors.New("the peer withdrew its request")

// A meeting is one side's search for the stream of a rendezvous.
//
// In each session only the opener opens such a stream, and the other side keeps it parked
// until its own program asks. Two devices can have a session on each of several links, and
// either program may be using only one. So a meeting attends them all. If the two sides'
// streams cross, the one in the session that sorts first is taken.
type meeting struct {
	*Broker
	request Request
	name    string
	first   *session.Session

	opened  map[*session.Session]*session.Stream
	answers chan answer
	giveWay <-chan time.Time // nil until streams have crossed
	gaveWay bool
}

type answer struct {
	stream *session.Stream
	err    error
}

// meet returns a stream to the program that asks for the same name on c's peer. The stream
// may be in another session than c.
func (b *Broker) meet(ctx context.Context, r Request, c session.Carrier, name string) (found *session.Stream, err error) {
	m := &meeting{Broker: b, request: r, name: name, first: c.(*session.Session), opened: map[*session.Session]*session.Stream{}, answers: make(chan answer)}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for found == nil && err == nil {
		found, err = m.step(ctx)
	}
	for _, st := range m.opened {
		if st != found {
			st.Reset(session.Aborted)
		}
	}
	refusal := b.explainRefusal(m.first, name, err)
	if reset, ok := errors.AsType[*session.ResetError](err); ok && reset.ByPeer {
		refusal = peersRefusal{refusal}
	}
	return found, refusal
}

// step does what is due, or waits for a change. It returns two nils if the search goes on.
func (m *meeting) step(ctx context.Context) (*session.Stream, error) {
	sessions, parked, changed := m.survey()
	if parked != nil {
		if err := m.acceptStream(m.request, parked); err == nil {
			return parked, nil
		} else if isTrustError(err) {
			m.refuse(parked, nil, reasonFor(err), err)
			return nil, err
		}
		parked.Reset(session.Refused)
		return nil, nil // The peer has given that stream up.
	}
	if err := m.first.Err(); err != nil {
		return nil, err
	}
	for _, s := range sessions {
		if s.Peer().Opener && m.opened[s] == nil {
			if err := m.open(ctx, s); err != nil && s.Err() == nil {
				return nil, err
			}
		}
	}
	select {
	case a := <-m.answers:
		if a.err == nil {
			return a.stream, nil
		} else if a.stream.Session().Err() == nil {
			return nil, a.err
		}
	case <-m.giveWay:
		m.gaveWay = true
	case <-changed:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	return nil, nil
}

// survey returns the sessions to attend, and a parked stream to accept, if there is one.
func (m *meeting) survey() (sessions []*session.Session, parked *session.Stream, changed <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range m.peers {
		s, p := c.(*session.Session), c.Peer()
		// A daemon whose own adapters touch has both ends of a session, and must not meet itself.
		seen := slices.ContainsFunc(sessions, func(other *session.Session) bool { return s.Compare(other) == 0 })
		if m.request.wants(p) && (s == m.first || !p.Waiting && !p.Proposed && !m.awaitsCertificate(s) && p.Alike(m.first.Peer()) && !seen && s.Compare(m.first) != 0) {
			sessions = append(sessions, s)
		}
	}
	parked = m.unpark(func(st *session.Stream) bool {
		return st.Name() == m.name && slices.Contains(sessions, st.Session()) && m.mayAccept(st.Session())
	})
	return sessions, parked, m.changed
}

// mayAccept reports false for a while if the peer is likely to take one of this side's streams.
func (m *meeting) mayAccept(s *session.Session) bool {
	crossed := slices.ContainsFunc(slices.Collect(maps.Keys(m.opened)), func(own *session.Session) bool {
		return own.Compare(s) < 0 && own.Err() == nil && !own.Peer().Waiting
	})
	if crossed && m.giveWay == nil {
		m.giveWay = time.After(giveWayAfter)
	}
	return !crossed || m.gaveWay
}

func (m *meeting) open(ctx context.Context, s *session.Session) error {
	st, err := m.useStream(m.request, s, func() (*session.Stream, error) {
		return s.Open(session.Request{Name: m.name, Kind: session.Rendezvous})
	})
	if err != nil {
		return err
	}
	m.opened[s] = st
	go func() {
		select {
		case m.answers <- answer{st, st.Accepted(ctx)}:
		case <-ctx.Done():
		}
	}()
	return nil
}

// withdrawn reports whether the peer reset its stream before it had sent a byte. That
// happens when each side has accepted a stream of the other's, and reset its own.
func withdrawn(st *session.Stream, err error) bool {
	reset, isReset := errors.AsType[*session.ResetError](err)
	read, _ := st.Counts()
	return isReset && reset.ByPeer && reset.Reason == session.Aborted && !st.Local() && read == 0
}
