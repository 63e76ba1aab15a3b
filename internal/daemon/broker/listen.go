package broker

import (
	"context"
	"errors"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

const (
	// An incoming channel waits this long for its name to be held, so that two
	// programs started together need not care which is first.
	nameGrace = time.Second

	// It waits this long for the name's holder to take it.
	acceptGrace = 10 * time.Second
)

var (
	errNoListener = errors.New("no program holds the name")
	errOtherPeer  = errors.New("the listener waits for another peer or adapter")
	errNotTaken   = errors.New("the listener did not take it in time")
)

// A Listener holds a service name.
type Listener struct {
	broker   *Broker
	request  Request
	release  func()
	incoming chan *session.Stream
	closed   chan struct{}
}

// Listen holds r.Name until Close. r.Timeout bounds each Accept.
func (b *Broker) Listen(ctx context.Context, r Request) (*Listener, error) {
	if err := b.mode.checkName(r.Name); err != nil {
		return nil, err
	}
	r.serves = true
	release, err := b.prepare(ctx, &r, true)
	if err != nil {
		return nil, err
	}
	l := &Listener{broker: b, request: r, release: release, incoming: make(chan *session.Stream), closed: make(chan struct{})}
	holder := func() *Request {
		if other := b.listeners[r.Name]; other != nil {
			return &other.request
		}
		return nil
	}
	if !b.claim(holder, func() { b.listeners[r.Name] = l }) {
		release()
		return nil, fault.Quoting(fault.NameInUse, "another program holds the name %q; stop it or choose another name", r.Name)
	}
	return l, nil
}

// Accept holds r.Name until one channel arrives.
func (b *Broker) Accept(ctx context.Context, r Request) (*Channel, error) {
	l, err := b.Listen(ctx, r)
	if err != nil {
		return nil, err
	}
	defer l.Close()
	return l.Accept(ctx)
}

// Accept waits for a channel.
func (l *Listener) Accept(ctx context.Context) (*Channel, error) {
	return l.broker.mode.accept(ctx, l)
}

func (m sessionMode) accept(ctx context.Context, l *Listener) (*Channel, error) {
	ctx, cancel := m.withTimeout(ctx, l.request)
	defer cancel()
	for {
		select {
		case st := <-l.incoming:
			c, err := m.newChannel(l.request, st.Session(), func() (*session.Stream, error) { return st, m.acceptStream(l.request, st) })
			if err == nil {
				return c, nil
			}
			m.refuse(st, l, reasonFor(err), err)
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// Close frees the name. Channels that were accepted go on.
func (l *Listener) Close() {
	l.release()
	l.broker.update(func() {
		if l.broker.listeners[l.request.Name] == l {
			delete(l.broker.listeners, l.request.Name)
			close(l.closed)
		}
	})
}

// route hands a stream that the peer opened to its listener, or refuses it.
func (b *Broker) route(st *session.Stream) {
	ctx, cancel := context.WithTimeout(st.Writable(), nameGrace)
	defer cancel()
	for {
		var l *Listener
		if b.await(ctx, func() bool { l = b.listeners[st.Name()]; return l != nil }) != nil {
			b.refuse(st, nil, session.NoService, errNoListener)
			return
		}
		if l.offer(st) {
			return
		}
	}
}

// offer hands st over or refuses it, and reports false if the listener closed first.
func (l *Listener) offer(st *session.Stream) bool {
	ctx, cancel := context.WithTimeout(st.Writable(), acceptGrace)
	defer cancel()
	switch distrust := l.broker.checkTrust(l.request, st.Session()); {
	case !l.request.wants(st.Session().Peer()):
		l.broker.refuse(st, l, session.Refused, errOtherPeer)
	case distrust != nil:
		l.broker.refuse(st, l, reasonFor(distrust), distrust)
	default:
		select {
		case l.incoming <- st:
		case <-l.closed:
			return false
		case <-ctx.Done():
			l.broker.refuse(st, l, session.TooMany, errNotTaken)
		}
	}
	return true
}
