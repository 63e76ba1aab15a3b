package broker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/store"
)

const (
	pairingName = "pair/"

	// Only a session's opener opens pairingName. So the other side opens this, which is never
	// accepted, to show that its user wants to pair.
	wishName = "pair/wanted"

	// answerTimeout is how long the two users have to compare the codes.
	answerTimeout = 2 * time.Minute
)

var (
	errNoAnswer   = fault.New(fault.Timeout, fmt.Sprintf("both users must answer within %v; run nfcsec pair again on both", answerTimeout))
	errAbandoned  = fault.New(fault.Failed, "the other device stopped pairing without an answer, so nothing was stored; see its error, and try again on both")
	errNoIdentity = fault.New(fault.Failed, "the peer has no identity to pair with; use --suite noise on both sides")
)

// A Confirm shows the user a code, and reports whether the peer shows the same.
type Confirm func(ctx context.Context, with Peer, code string) (bool, error)

// Pair waits for a peer whose user also asks to pair, and makes one attempt. The
// peer is stored only if confirm and the peer's user both say yes.
func (b *Broker) Pair(ctx context.Context, r Request, confirm Confirm) (with Trusted, err error) {
	release, err := b.preparePairing(ctx, &r)
	if err != nil {
		return with, err
	}
	defer release()

	var st *session.Stream
	err = b.withPeer(ctx, r, func(ctx context.Context, s session.Carrier) (err error) {
		if s.Peer().ID == "" {
			return errNoIdentity
		}
		if err := b.checkPairable(r, s.Peer()); err != nil {
			return err
		}
		b.introduce(s, r)
		st, err = b.meetToPair(ctx, r, s)
		return err
	})
	if err != nil {
		return with, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, answerTimeout, errNoAnswer)
	defer cancel()
	confirmed, err := b.newPairing(r, st, &with).ByDigits(ctx, func(ctx context.Context, code string) (bool, error) {
		return confirm(ctx, b.describe(st.Session()), code)
	})
	with.Unconfirmed = !confirmed
	return with, explainPairing(err)
}

// newPairing returns one attempt, which fills in with if it stores the peer.
func (b *Broker) newPairing(r Request, st *session.Stream, with *Trusted) exchange.Pairing {
	s := st.Session()
	return exchange.Pairing{
		Stream: st, OwnID: b.config.State.ID(),
		Check: func() error { return b.checkPairable(r, s.Peer()) },
		Store: func() (err error) {
			if with.KnownAs, err = b.store(r.Caller, "peer paired", s.Peer().ID, r.terms(s.Peer())); err == nil {
				with.Peer = b.describe(s)
			}
			return err
		},
	}
}

func (r Request) terms(p session.Peer) store.Terms {
	return store.Terms{Label: r.Label, Suggestion: p.Label, Allow: r.Allow}
}

// checkPairable returns the error that storing a peer would give.
func (b *Broker) checkPairable(r Request, p session.Peer) error {
	if b.isClone(p) {
		return errClone
	}
	b.Refresh()
	return b.config.State.Paired.CanAdd(p.ID, r.terms(p))
}

// meetToPair returns a stream that the peer has chosen too. No try starts again after this,
// since each would give a device in the middle another guess at the code.
func (b *Broker) meetToPair(ctx context.Context, r Request, c session.Carrier) (*session.Stream, error) {
	if s := c.(*session.Session); !s.Peer().Opener && s.Peer().Can.Wishes {
		if wish, err := s.Open(session.Request{Name: wishName, Kind: session.Rendezvous}); err == nil {
			defer wish.Reset(session.Aborted)
		}
	}
	st, err := b.meet(ctx, r, c, pairingName)
	if err != nil {
		return nil, err
	}
	if b.introduce(st.Carrier(), r); !st.Local() {
		if _, err = st.Peek(ctx); err != nil { // The opener writes first.
			st.Reset(session.Aborted)
		}
	}
	if withdrawn(st, err) {
		return nil, errWithdrawn
	}
	return st, err
}

// wantsToPair reports whether a peer's user waits to pair by digits. The lock must be held.
func (b *Broker) wantsToPair(c session.Carrier) bool {
	return slices.ContainsFunc(b.parked, func(st *session.Stream) bool {
		return st.Carrier() == c && (st.Name() == pairingName || st.Name() == wishName)
	})
}

// preparePairing is prepare for either kind of pairing, of which one can wait at a time.
func (b *Broker) preparePairing(ctx context.Context, r *Request) (release func(), err error) {
	if err := b.mode.checkPairing(); err != nil {
		return nil, err
	}
	r.pairing = true
	releaseRequest, err := b.prepare(ctx, r, false)
	if err != nil {
		return nil, err
	}
	var unreserve func()
	if err = b.checkChosenLabel(*r, r.Peer); err == nil {
		unreserve, err = b.reserve(pairingName, *r)
	}
	if err != nil {
		releaseRequest()
		return nil, err
	}
	return func() { unreserve(); releaseRequest() }, nil
}

func (b *Broker) checkChosenLabel(r Request, id string) error {
	if r.Label == "" {
		return nil
	}
	return b.config.State.Paired.CheckLabel(id, r.Label)
}

func explainPairing(err error) error {
	reset, isReset := errors.AsType[*session.ResetError](err)
	switch {
	case errors.Is(err, exchange.ErrDeclined), errors.Is(err, exchange.ErrPeerDeclined), errors.Is(err, exchange.ErrPeerCannotStore):
		return fault.New(fault.Refused, err.Error())
	case errors.Is(err, exchange.ErrUnconfirmed):
		return fault.New(fault.Unconfirmed, err.Error())
	case isReset && reset.ByPeer:
		return errAbandoned
	}
	return err
}
