package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

const (
	pairingName = "pair/"

	// Only a session's opener opens pairingName. So the other side opens wishName, which is never
	// accepted, to show that its user wants to pair.
	wishName = "pair/wanted"

	// answerTimeout is how long the two users have to compare the codes.
	answerTimeout = 2 * time.Minute
)

var (
	errNoAnswer = fault.New(fault.Timeout, fmt.Sprintf("both users must answer within %v", answerTimeout)).
			Advise("run nfcsec pair again on both")
	errAbandoned  = fault.New(fault.Failed, "the other device stopped pairing without an answer, so nothing was stored; see its error, and try again on both")
	errNoIdentity = fault.New(fault.Failed, "the peer has no identity to pair with").Advise("use --suite noise on both sides")
	errClone      = fault.New(fault.Failed, "the peer has this device's own ID, so one is a clone of the other's disk").
			Advise("run nfcsec reset on one of them")
)

// A Pairer stores the peer of a pairing, on the terms that its user has chosen.
type Pairer interface {
	// CheckTerms refuses terms that cannot hold for the device with this ID, which may be empty.
	CheckTerms(id string) error
	// Check returns the error that Store would, and changes nothing.
	Check(session.Peer) error
	// Store pairs the peer, and returns the label that its ID had before, if any.
	Store(session.Peer) (knownAs string, err error)
}

// A Pairing is a device that has just been paired.
type Pairing struct {
	Partner
	// KnownAs is the label that its ID had before, if any. A user who meant a new device has
	// found a clone.
	KnownAs string
	// Unconfirmed says that the peer is older, and does not tell whether it has stored this device.
	Unconfirmed bool
}

// A Confirm shows the user a code, and reports whether the peer shows the same.
type Confirm func(ctx context.Context, with Partner, code string) (bool, error)

// A pairRequest is a request to pair, by digits or by a setup code.
type pairRequest struct {
	request *request
	pairer  Pairer
	stored  Pairing // once the peer has been stored
}

// beginPairing is begin for either kind of pairing, of which one can wait at a time.
func (n *Node) beginPairing(asked Request, pairer Pairer) (_ *pairRequest, end func(), _ error) {
	r, err := n.begin(asked, trust.Pair, new(Early))
	if err != nil {
		return nil, nil, err
	}
	var release func()
	err = pairer.CheckTerms(r.want.Target.ID)
	if err == nil {
		release, err = n.names.reserve(pairingName, r)
	}
	if err != nil {
		r.end()
		return nil, nil, err
	}
	end = func() {
		release()
		r.end()
	}
	return &pairRequest{request: r, pairer: pairer}, end, nil
}

// Pair waits for a peer whose user also asks to pair, and makes one attempt. The
// peer is stored only if confirm and the peer's user both say yes.
func (n *Node) Pair(ctx context.Context, asked Request, pairer Pairer, confirm Confirm) (Pairing, error) {
	p, end, err := n.beginPairing(asked, pairer)
	if err != nil {
		return Pairing{}, err
	}
	defer end()
	var l *lease
	err = p.request.withPeer(ctx, func(ctx context.Context, c session.Carrier) (err error) {
		l, err = p.findUser(ctx, c)
		return err
	})
	if err != nil {
		return Pairing{}, err
	}
	// No try starts again from here on, since each would give a device in the middle another guess.
	ctx, cancel := context.WithTimeoutCause(ctx, answerTimeout, errNoAnswer)
	defer cancel()
	confirmed, err := p.exchangeOn(l.stream).ByDigits(ctx, func(ctx context.Context, code string) (bool, error) {
		return confirm(ctx, n.describe(l.stream.Carrier()), code)
	})
	p.stored.Unconfirmed = !confirmed
	return p.stored, explainPairing(l, err)
}

// findUser returns a stream to the peer's user that the peer has chosen too.
func (p *pairRequest) findUser(ctx context.Context, c session.Carrier) (*lease, error) {
	peer := c.Peer()
	if err := p.check(peer); err != nil {
		return nil, err
	}
	p.introduce(c)
	if !peer.Opener && peer.Can.Wishes {
		wish, err := c.Open(session.Request{Name: wishName, Kind: session.Rendezvous})
		if err == nil {
			defer wish.Reset(session.Aborted)
		}
	}
	l, err := p.request.findPartner(ctx, c, pairingName)
	if err != nil {
		return nil, err
	}
	st := l.stream
	p.introduce(st.Carrier())
	if st.Local() {
		return l, nil
	}
	_, err = st.Peek(ctx) // The opener writes first.
	if err == nil {
		return l, nil
	}
	st.Reset(session.Aborted)
	if withdrawn(st, err) {
		return nil, errWithdrawn
	}
	return nil, l.explain(err)
}

// introduce tells a peer this device's label, which a pairing offers even to a stranger.
func (p *pairRequest) introduce(c session.Carrier) {
	n := p.request.node
	n.mu.Lock()
	defer n.mu.Unlock()
	n.gate.introduce(c, p.request.want)
}

// checkIdentity refuses a peer whose ID cannot be stored on any terms.
func (n *Node) checkIdentity(peer session.Peer) error {
	switch {
	case peer.ID == "":
		return errNoIdentity
	case n.isClone(peer):
		return errClone
	}
	return nil
}

func (n *Node) isClone(peer session.Peer) bool {
	return peer.ID == n.OwnID() && !peer.Loopback && !n.config.Plain
}

// check returns the error that storing a peer would give.
func (p *pairRequest) check(peer session.Peer) error {
	if err := p.request.node.checkIdentity(peer); err != nil {
		return err
	}
	return p.pairer.Check(peer)
}

// exchangeOn returns one attempt, which fills in p.stored if it stores the peer.
func (p *pairRequest) exchangeOn(st *session.Stream) exchange.Pairing {
	n, c := p.request.node, st.Carrier()
	store := func() error {
		knownAs, err := p.pairer.Store(c.Peer())
		if err == nil {
			p.stored = Pairing{Partner: n.describe(c), KnownAs: knownAs}
		}
		return err
	}
	return exchange.Pairing{Stream: st, OwnID: n.OwnID(), Check: func() error { return p.check(c.Peer()) }, Store: store}
}

// wantsToPair reports whether a peer's user waits to pair by digits. The lock must be held.
func (n *Node) wantsToPair(c session.Carrier) bool {
	return slices.ContainsFunc(n.names.unclaimed, func(st *session.Stream) bool {
		return st.Carrier() == c && (st.Name() == pairingName || st.Name() == wishName)
	})
}

func explainPairing(l *lease, err error) error {
	reset, isReset := errors.AsType[*session.ResetError](err)
	switch {
	case !isReset:
		return err
	case reset.ByPeer:
		return errAbandoned
	}
	return l.explain(err)
}
