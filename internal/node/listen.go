package node

import (
	"context"
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// An incoming channel waits acceptGrace for the holder of its name to take it.
const acceptGrace = 10 * time.Second

var (
	errOtherAdapter = errors.New("the program here waits on another adapter")
	errNotTaken     = errors.New("the listener did not take it in time")
)

// A Listener holds a service name.
type Listener struct {
	request  *request
	incoming chan *session.Stream
	closed   chan struct{}
}

// Listen holds the request's name until Close. The request's timeout bounds each Accept.
func (n *Node) Listen(asked Request) (*Listener, error) {
	r, err := n.beginChannel(asked, trust.Serve, new(Early))
	if err != nil {
		return nil, err
	}
	l := &Listener{request: r, incoming: make(chan *session.Stream), closed: make(chan struct{})}
	holder := func() *request {
		other := n.names.listeners[r.Name]
		if other == nil {
			return nil
		}
		return other.request
	}
	if !n.names.claim(holder, func() { n.names.listeners[r.Name] = l }) {
		r.end()
		return nil, fault.Quoting(fault.NameInUse, "another program holds the name %q; stop it or choose another name", r.Name)
	}
	return l, nil
}

// Accept waits for a channel.
func (l *Listener) Accept(ctx context.Context) (*Channel, error) {
	r := l.request
	if r.node.config.Plain {
		return r.takePlainChannel(ctx)
	}
	ctx, cancel := r.withTimeout(ctx)
	defer cancel()
	for {
		select {
		case st := <-l.incoming:
			channel, err := r.newChannel(st.Carrier(), func() (*lease, error) { return r.accept(st) })
			switch {
			case err == nil:
				return channel, nil
			case isTooEarly(err): // The peer has announced a certificate since the offer.
				go r.node.route(st)
			default:
				l.refuse(st, reasonFor(err), err)
			}
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// Close frees the name. Channels that were accepted go on.
func (l *Listener) Close() {
	r := l.request
	r.end()
	r.node.update(func() {
		if r.node.names.listeners[r.Name] == l {
			delete(r.node.names.listeners, r.Name)
			close(l.closed)
		}
	})
}

// offer hands a stream over or refuses it, and reports false if the listener closed first.
func (l *Listener) offer(st *session.Stream) bool {
	r := l.request
	if !r.onItsAdapter(st.Carrier().Peer()) {
		l.refuse(st, session.Refused, errOtherAdapter)
		return true
	}
	if refusal := r.node.awaitVerdict(st, r.want); refusal != nil {
		l.refuse(st, reasonFor(refusal), refusal)
		return true
	}
	ctx, cancel := context.WithTimeout(st.Writable(), acceptGrace)
	defer cancel()
	select {
	case l.incoming <- st:
	case <-l.closed:
		return false
	case <-ctx.Done():
		l.refuse(st, session.TooMany, errNotTaken)
	}
	return true
}

func (l *Listener) refuse(st *session.Stream, reason session.Reason, why error) {
	l.request.node.refuse(st, reason, why, l.request.Account.Field())
}
