package broker

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker/trust"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

// A Request names a service, and says which peers will do.
type Request struct {
	Caller  access.Caller
	Name    string
	Paired  bool
	Peer    string // see Broker.Resolve; empty if the caller named none
	Adapter string
	Label   string        // for Pair, the label that the user chose
	Allow   allow.List    // for Pair, the list that the user chose
	Early   *Early        // for Connect; prepare fills in an empty one
	Wait    bool          // a peer that is not trusted enough, or lacks the service, does not end the request
	Timeout time.Duration // zero means for as long as the client stays

	// Waiting, if set, is called once the request has been checked and holds its name.
	Waiting func()

	// Gone, if set, reports whether the client has left, so that its request is about to
	// end. It must not block.
	Gone func() bool

	pairing bool
	rides   bool                 // its stream may be opened in the handshake
	serves  bool                 // the peer would get the named service of this device
	member  func(id string) bool // in place of Peer, if that names a member of a fleet who is yet to be met
	pending *pending             // set by prepare
}

// wants reports whether p is a peer that r asks for, paired or not.
func (r Request) wants(p session.Peer) bool {
	return r.wantsDevice(p.ID) && (r.Adapter == "" || r.Adapter == p.Adapter)
}

func (r Request) wantsDevice(id string) bool {
	if r.member != nil {
		return r.member(id)
	}
	return r.Peer == "" || r.Peer == id
}

func (r Request) demand() trust.Demand {
	d := trust.Demand{Paired: r.Paired, Pairing: r.pairing}
	if r.serves {
		d.Service = r.Name
	}
	return d
}

// A pending is a request that is being served, as Unpair needs to know it.
type pending struct {
	request  Request
	knewPeer bool            // its one peer has been trusted since it was made; guarded by Broker.mu
	revoked  context.Context // ends when the one peer that the request wants is unpaired
	revoke   context.CancelCauseFunc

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
	p.knewPeer = viaPairing
	b.recheckRequest(p) // The peer may have been unpaired a moment ago.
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
	if err != nil && !r.pairing && b.trust.MayYetMeet(r.Peer) {
		name := r.Peer
		r.Paired, r.member = true, func(id string) bool { return b.trust.IsMemberNamed(id, name) }
		return false, nil
	}
	r.Peer = found.ID
	return found.ViaPairing, err
}

// recheckRequest resets a request's streams with peers that are no longer trusted enough. It ends
// a request that wants only one peer, and relied on trust that is gone. The lock must be held.
func (b *Broker) recheckRequest(p *pending) {
	r := p.request
	for s, st := range p.streams {
		if err := b.checkTrust(r, s); err != nil {
			st.Reset(reasonFor(err))
		}
	}
	p.knewPeer = p.knewPeer || b.trust.Knows(r.Peer)
	r.serves = false // A peer that has only lost a service is refused each time, and the request stays.
	if err := b.trust.Admit(r.Peer, r.demand()); err != nil && p.knewPeer {
		p.revoke(lostTrust(err))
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
	b.followPairKey(s) // The peer may have been stored a moment ago.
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
	return err
}

func isTrustError(err error) bool { return err != nil && fault.From(err).Code == fault.NotPaired }

// reasonFor returns what to tell a peer whose stream could not be taken or kept.
func reasonFor(err error) session.Reason {
	switch refusal, ok := errors.AsType[*trust.Refusal](err); {
	case ok:
		return refusal.Reason
	case isTrustError(err):
		return session.NotPaired
	case errors.Is(err, session.ErrMoved), errors.Is(err, errOlderPeer), errors.Is(err, errNoHybrid):
		return session.Refused
	}
	return session.TooMany
}
