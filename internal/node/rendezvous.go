package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

// giveWayAfter is how long a rendezvous waits for the peer to take its stream, while the
// peer's stream is there to be taken.
const giveWayAfter = time.Second

// A rendezvous is one side's search for the stream between two programs that have asked alike:
// for a secret, a channel or a pairing.
//
// In each session only the opener opens such a stream, and the other side leaves it unclaimed
// until its own program asks. Two devices can have a session on each of several links, and
// either program may be using only one. So a rendezvous attends all those sessions. If the two
// sides' streams cross, the stream in the session that sorts first is taken.
type rendezvous struct {
	request *request
	name    string
	first   session.Carrier

	opened  map[session.Carrier]*lease
	answers chan answer
	giveWay <-chan time.Time // nil until streams have crossed
	gaveWay bool
}

// An answer is the peer's to a stream that this side opened.
type answer struct {
	lease *lease
	err   error
}

// findPartner returns a stream to the program that asks for the same name on c's peer. The stream
// may be in another session than c.
func (r *request) findPartner(ctx context.Context, c session.Carrier, name string) (found *lease, err error) {
	v := &rendezvous{request: r, name: name, first: c, opened: map[session.Carrier]*lease{}, answers: make(chan answer)}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for found == nil && err == nil {
		found, err = v.step(ctx)
	}
	for _, l := range v.opened {
		if l != found {
			l.stream.Reset(session.Aborted)
		}
	}
	if err != nil {
		return nil, r.explainRefusal(c, name, err)
	}
	r.use(found.stream.Carrier())
	return found, nil
}

// step does what is due, or waits for a change. It returns two nils if the search goes on.
func (v *rendezvous) step(ctx context.Context) (*lease, error) {
	sessions, theirs, changed := v.survey()
	if theirs != nil {
		return v.accept(theirs)
	}
	if err := v.first.Err(); err != nil {
		return nil, err
	}
	for _, c := range sessions {
		if !c.Peer().Opener || v.opened[c] != nil {
			continue
		}
		err := v.open(ctx, c)
		if err != nil && c.Err() == nil && !isTooEarly(err) {
			return nil, err
		}
	}
	select {
	case a := <-v.answers:
		if a.err == nil {
			return a.lease, nil
		}
		if a.lease.stream.Carrier().Err() == nil {
			return nil, a.lease.explain(a.err)
		}
	case <-v.giveWay:
		v.gaveWay = true
	case <-changed:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	return nil, nil
}

// accept is the step that takes the peer's stream.
func (v *rendezvous) accept(st *session.Stream) (*lease, error) {
	n := v.request.node
	l, err := v.request.accept(st)
	switch {
	case err == nil:
		return l, nil
	case isTooEarly(err):
		n.names.keep(st, 0)
	case reasonFor(err).ForLackOfTrust():
		n.refuse(st, reasonFor(err), err)
		return nil, err
	default: // The peer has given the stream up, or has moved to another adapter.
		st.Reset(session.Refused)
	}
	return nil, nil
}

// survey returns the sessions to attend, and a stream of the peer's to accept, if there is one.
func (v *rendezvous) survey() (sessions []session.Carrier, theirs *session.Stream, changed <-chan struct{}) {
	n := v.request.node
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, c := range n.peers {
		if v.attends(c, sessions) {
			sessions = append(sessions, c)
		}
	}
	theirs = n.names.take(func(st *session.Stream) bool {
		return st.Name() == v.name && slices.Contains(sessions, st.Carrier()) && v.mayAccept(st.Carrier())
	})
	return sessions, theirs, n.changed
}

// attends reports whether a session is one more to attend. The lock must be held.
func (v *rendezvous) attends(c session.Carrier, already []session.Carrier) bool {
	r, peer := v.request, c.Peer()
	if !r.onItsAdapter(peer) || isTooEarly(r.node.gate.check(c, r.want)) {
		return false
	}
	if c == v.first {
		return true
	}
	// A daemon whose own adapters touch has both ends of a session, and must not meet itself.
	isOtherEnd := func(other session.Carrier) bool { return c.Compare(other) == 0 }
	if isOtherEnd(v.first) || slices.ContainsFunc(already, isOtherEnd) {
		return false
	}
	return !peer.Waiting && peer.Alike(v.first.Peer())
}

// mayAccept reports false for a while if the peer is likely to take one of this side's streams.
func (v *rendezvous) mayAccept(c session.Carrier) bool {
	crossed := false
	for own := range v.opened {
		if own.Compare(c) < 0 && own.Err() == nil && !own.Peer().Waiting {
			crossed = true
		}
	}
	if crossed && v.giveWay == nil {
		v.giveWay = time.After(giveWayAfter)
	}
	return !crossed || v.gaveWay
}

func (v *rendezvous) open(ctx context.Context, c session.Carrier) error {
	l, err := v.request.lease(c, func() (*session.Stream, error) {
		return c.Open(session.Request{Name: v.name, Kind: session.Rendezvous})
	})
	if err != nil {
		return err
	}
	v.opened[c] = l
	go func() {
		select {
		case v.answers <- answer{l, l.stream.Accepted(ctx)}:
		case <-ctx.Done():
		}
	}()
	return nil
}

// withdrawn reports whether the peer reset its stream before it had sent a byte. That
// happens when each side has accepted a stream of the other's, and reset its own.
func withdrawn(st *session.Stream, err error) bool {
	reset, isReset := errors.AsType[*session.ResetError](err)
	if !isReset || !reset.ByPeer || reset.Reason != session.Aborted {
		return false
	}
	read, _ := st.Counts()
	return !st.Local() && read == 0
}
