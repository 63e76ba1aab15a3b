package broker

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/broker/access"
	"github.com/nfcsecd/nfcsecd/internal/broker/trust"
	"github.com/nfcsecd/nfcsecd/internal/session"
)

// A Request names a service, and says which peers will do.
type Request struct {
	Caller  access.Caller
	Name    string
	Paired  bool
	Peer    string // see Broker.Resolve; empty if the caller named none
	Adapter string
	Label   string        // for Pair, the label that the user chose
	Early   *Early        // for Connect; prepare fills in an empty one
	Timeout time.Duration // zero means for as long as the client stays

	// Waiting, if set, is called once the request has been checked and holds its name.
	Waiting func()

	// Gone, if set, reports whether the client has left, so that its request is about to
	// end. It must not block.
	Gone func() bool

	pairing bool
	pending *pending // set by prepare
}

// wants reports whether p is a peer that r asks for, paired or not.
func (r Request) wants(p session.Peer) bool {
	return (r.Peer == "" || r.Peer == p.ID) && (r.Adapter == "" || r.Adapter == p.Adapter)
}

func (r Request) demand() trust.Demand { return trust.Demand{Paired: r.Paired, Pairing: r.pairing} }

// A pending is a request that is being served, as Unpair needs to know it.
type pending struct {
	request Request
	revoked context.Context // ends when the one peer that the request wants is unpaired
	revoke  context.CancelCauseFunc

	streams map[*session.Session]*session.Stream // its latest in each session; guarded by Broker.mu
}

// prepare checks r and its caller's rights, and turns its Peer into a whole ID. The
// request is pending, and counts against the caller, until release. holds says
// whether the request takes the name on this device.
func (b *Broker) prepare(ctx context.Context, r *Request, holds bool) (release func(), err error) {
	releaseQuota, err := b.Rights.Take(r.Caller, access.Requests)
	if err != nil {
		return nil, err
	}
	viaPairing, err := b.check(ctx, r, holds)
	if err != nil {
		releaseQuota()
		return nil, err
	}
	r.Paired, r.Early = r.Paired || viaPairing, cmp.Or(r.Early, new(Early))
	p := &pending{request: *r, streams: map[*session.Session]*session.Stream{}}
	p.revoked, p.revoke = context.WithCancelCause(context.Background())
	r.pending = p

	b.mu.Lock()
	defer b.mu.Unlock()
	b.pending[p] = true
	if viaPairing && !b.trust.Knows(r.Peer) { // It was unpaired a moment ago.
		p.revoke(errRevoked)
	}
	return func() {
		releaseQuota()
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.pending, p)
	}, nil
}

// check is the part of prepare that can refuse r.
func (b *Broker) check(ctx context.Context, r *Request, holds bool) (viaPairing bool, err error) {
	if r.pairing {
		err = b.Rights.Allow(ctx, r.Caller, access.Manage)
	} else {
		err = cmp.Or(b.Rights.Allow(ctx, r.Caller, access.Use), line.CheckName(r.Name))
	}
	if err == nil && holds {
		err = b.settings.Load().Reserved.Allow(r.Caller, r.Name)
	}
	if err != nil || r.Peer == "" {
		return false, err
	}
	found, err := b.resolve(r.Peer)
	r.Peer = found.ID
	return found.ViaPairing, err
}

// revokeRequests ends the requests that want only this peer, and only while it is paired.
func (b *Broker) revokeRequests(id string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for p := range b.pending {
		if r := p.request; r.Peer == id && b.trust.Admit(id, r.demand()) != nil {
			p.revoke(errRevoked)
		}
	}
}

// useStream calls start, which must not block, if s's peer is trusted enough for r.
// The stream that start opens or accepts is reset if the peer loses that trust, and
// stays on r's adapter.
func (b *Broker) useStream(r Request, s *session.Session, start func() (*session.Stream, error)) (*session.Stream, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := cmp.Or(context.Cause(r.pending.revoked), b.checkTrust(r, s)); err != nil {
		return nil, err
	}
	st, err := s.KeepOn(r.Adapter, start)
	if err == nil {
		maps.DeleteFunc(r.pending.streams, func(s *session.Session, _ *session.Stream) bool { return s.Err() != nil })
		r.pending.streams[s] = st
	}
	return st, err
}

// acceptStream is useStream for a stream that the peer opened.
func (b *Broker) acceptStream(r Request, st *session.Stream) error {
	_, err := b.useStream(r, st.Session(), func() (*session.Stream, error) { return st, st.Accept() })
	if isTrustError(err) {
		st.Reset(session.NotPaired)
	} else if errors.Is(err, session.ErrMoved) {
		st.Reset(session.Refused)
	}
	return err
}

func isTrustError(err error) bool {
	return errors.Is(err, trust.ErrNotPaired) || errors.Is(err, errRevoked)
}
