package node

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

var (
	errPlainName = fault.New(fault.UnknownService, "this daemon runs with --plain, which has one channel; use the name plain")
	errPlainPair = fault.New(fault.Failed, "there is no pairing with --plain").Advise("use nfcsec trust with the peer's ID")
)

// A Request names a service, and says which peers will do.
type Request struct {
	Account Account
	Name    string
	Paired  bool
	Peer    string // see Node.Resolve; empty if the program named none
	Adapter string
	Wait    bool          // a peer that is not trusted enough, or lacks the service, does not end the request
	Timeout time.Duration // zero means for as long as the program stays

	// Waiting, if set, is called once the request has been checked and holds its name.
	Waiting func()

	// Gone, if set, reports whether the program has left, so that its request is about to
	// end. It must not block.
	Gone func() bool
}

// An Account is whoever has made one request, as the node's owner keeps count of that.
type Account interface {
	// Field names the account in the journal.
	Field() slog.Attr
	// TakeChannel counts one more channel, or says why the account may have no more.
	TakeChannel(withPairedPeer bool) (release func(), err error)
	// RequestEnded is called once the node has finished with the request, whatever its result.
	RequestEnded()
}

// A request is a Request that is being served.
type request struct {
	Request
	node  *Node
	want  trust.Want
	early *Early // empty except for Connect

	hopeless context.Context // ends when the one peer that the request wants has lost its trust
	giveUp   context.CancelCauseFunc

	// The node's lock guards these.
	knewPeer bool                       // the one peer has been trusted since the request was made
	using    session.Carrier            // where the present attempt is, if there is one
	leases   map[session.Carrier]*lease // the latest with each carrier
}

// begin works out what a request wants, and lists the request until its end is called.
func (n *Node) begin(asked Request, purpose trust.Purpose, early *Early) (*request, error) {
	r := &request{Request: asked, node: n, early: early, leases: map[session.Carrier]*lease{}}
	if err := r.setWant(purpose); err != nil {
		r.Account.RequestEnded()
		return nil, err
	}
	r.hopeless, r.giveUp = context.WithCancelCause(context.Background())
	n.mu.Lock()
	defer n.mu.Unlock()
	n.requests[r] = true
	r.recheck() // The peer may have been unpaired a moment ago.
	return r, nil
}

// beginChannel is begin for a request whose result is a channel.
func (n *Node) beginChannel(asked Request, purpose trust.Purpose, early *Early) (*request, error) {
	if n.config.Plain && asked.Name != session.PlainName {
		asked.Account.RequestEnded()
		return nil, errPlainName
	}
	return n.begin(asked, purpose, early)
}

// setWant turns the name of the peer into the device that is meant.
func (r *request) setWant(purpose trust.Purpose) error {
	if purpose == trust.Pair && r.node.config.Plain {
		return errPlainPair
	}
	r.want = trust.Want{Purpose: purpose, Service: r.Name, AdmitStrangers: !r.Paired}
	if r.Peer == "" {
		r.want.Target.Anyone = true
		return nil
	}
	found, err := r.node.Resolve(r.Peer)
	if err != nil && purpose != trust.Pair && fault.From(err).MayYetMeet {
		r.want.Target.Member = r.Peer
		return nil
	}
	r.want.Target.ID = found.ID
	if found.ViaPairing {
		r.want.AdmitStrangers = false
		r.knewPeer = true
	}
	return err
}

// end takes the request off the list, with those of its leases that are not in a channel.
func (r *request) end() {
	n := r.node
	n.mu.Lock()
	wasListed := n.requests[r]
	delete(n.requests, r)
	for c := range r.leases {
		r.dropLease(c)
	}
	n.mu.Unlock()
	if wasListed {
		r.Account.RequestEnded()
	}
}

// dropLease forgets the lease with a carrier, if there is one. The lock must be held.
func (r *request) dropLease(c session.Carrier) {
	if l := r.leases[c]; l != nil && !l.inChannel {
		delete(r.node.gate.leases, l)
	}
	delete(r.leases, c)
}

// recheck ends a request that wants only one peer, and relied on trust that is gone. The lock
// must be held.
func (r *request) recheck() {
	n, id := r.node, r.want.Target.ID
	known := n.Known()
	r.knewPeer = r.knewPeer || known.Trusts(id)
	if !r.knewPeer {
		return
	}
	refusal := trust.Hopeless(known, r.want)
	if refusal == nil {
		return
	}
	bringsCertificate := func(c session.Carrier) bool { return c.Peer().ID == id && n.fleets.AwaitsCertificate(c) }
	if !slices.ContainsFunc(n.peers, bringsCertificate) {
		r.giveUp(lostTrust(refusal))
	}
}

// onItsAdapter reports whether a peer is on an adapter that the request may use.
func (r *request) onItsAdapter(p session.Peer) bool { return r.Adapter == "" || r.Adapter == p.Adapter }

// lease calls start, which opens or accepts a stream and must not block, if the gate grants the
// request to the carrier's peer.
func (r *request) lease(c session.Carrier, start func() (*session.Stream, error)) (*lease, error) {
	r.node.mu.Lock()
	defer r.node.mu.Unlock()
	if err := context.Cause(r.hopeless); err != nil {
		return nil, err
	}
	l, err := r.node.gate.lease(c, r.want, r.Adapter, start)
	if err != nil {
		return nil, err
	}
	for other := range r.leases {
		if other == c || other.Err() != nil {
			r.dropLease(other)
		}
	}
	r.leases[c] = l
	return l, nil
}

// accept is lease for a stream that the peer opened.
func (r *request) accept(st *session.Stream) (*lease, error) {
	return r.lease(st.Carrier(), func() (*session.Stream, error) { return st, st.Accept() })
}

// decide asks the gate about the request, and takes the lock.
func (r *request) decide(c session.Carrier) (trust.Grant, error) {
	r.node.mu.Lock()
	defer r.node.mu.Unlock()
	return r.node.gate.decide(c, r.want)
}

// A peersRefusal shows that no program of the peer's has got the stream.
type peersRefusal struct{ error }

func (e peersRefusal) Unwrap() error { return e.error }

func isPeersRefusal(err error) bool { return errors.As(err, new(peersRefusal)) }
