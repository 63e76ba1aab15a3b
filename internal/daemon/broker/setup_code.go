package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

const (
	codePairingName = "pair/code"

	// codeRetry is the pause after a failed attempt, since both sides may go on asking.
	codeRetry = 500 * time.Millisecond
)

var errNoSetupCodes = errors.New("its nfcsecd is older, and has no setup codes; upgrade it, or use nfcsec pair without a code")

// A codePairing is one request to pair by a setup code.
type codePairing struct {
	*Broker
	request Request
	code    setupcode.Code
	report  func(with Peer, problem error)

	stored      Trusted
	lastProblem error
	lastSession *session.Session
}

// PairByCode waits for a peer that proves the code, and stores it. No other peer can end
// the wait: each is reported, once for each wrong code that it tries.
func (b *Broker) PairByCode(ctx context.Context, r Request, code setupcode.Code, report func(with Peer, problem error)) (with Trusted, err error) {
	release, err := b.preparePairing(ctx, &r)
	if err != nil {
		return with, err
	}
	defer release()
	p := &codePairing{Broker: b, request: r, code: code, report: report}
	err = b.withPeer(ctx, r, func(ctx context.Context, s session.Carrier) error {
		for pause := (backoff.Delay{Min: codeRetry, Max: codeRetry}); ; pause.Sleep(ctx) {
			if done, err := p.attempt(ctx, s.(*session.Session)); done {
				with = p.stored
				return err
			}
			if err := cmp.Or(context.Cause(ctx), s.Err()); err != nil {
				return err
			}
		}
	})
	if f, ok := errors.AsType[*fault.Error](err); ok && f.Code == fault.Timeout && p.lastProblem != nil {
		err = fault.New(fault.Timeout, fmt.Sprintf("no peer proved the setup code within %v; the last to try failed, since %v", r.Timeout, p.lastProblem))
	}
	return with, err
}

// attempt reports whether the request is over, and if so how it ended.
func (p *codePairing) attempt(ctx context.Context, s *session.Session) (done bool, _ error) {
	switch {
	case s.Peer().ID == "":
		p.reportOnce(s, errNoIdentity)
		return false, nil
	case p.isClone(s.Peer()):
		p.reportOnce(s, errClone)
		return false, nil
	case !exchange.HasSetupCodes(s):
		p.reportOnce(s, errNoSetupCodes)
		return false, nil
	}
	st, err := p.meet(ctx, p.request, s, codePairingName)
	if err != nil {
		return false, nil //nolint:nilerr // The peer has gone or given up, and the wait goes on.
	}
	s = st.Session()
	pairing := p.newPairing(p.request, st, &p.stored)
	check, store := pairing.Check, pairing.Store
	pairing.Check = func() error { err := check(); done = err != nil; return err }
	pairing.Store = func() error { done = true; return store() }
	err = pairing.ByCode(ctx, p.code.Key(), func() { p.introduce(s, p.request) })
	if _, wrong := errors.AsType[*exchange.WrongCodeError](err); wrong || errors.Is(err, exchange.ErrPeerCannotStore) {
		p.reportOnce(s, err)
	}
	if done && err != nil {
		return true, noRetry{explainPairing(err)}
	}
	return done, nil
}

func (p *codePairing) reportOnce(s *session.Session, problem error) {
	wrong, _ := errors.AsType[*exchange.WrongCodeError](problem)
	before, _ := errors.AsType[*exchange.WrongCodeError](p.lastProblem)
	if s == p.lastSession && (wrong == nil || before != nil && *wrong == *before) {
		return
	}
	p.lastSession, p.lastProblem = s, problem
	p.record(p.journal.taps, "cannot pair by setup code", s.Peer().ID, reasonOf(problem))
	p.report(p.describe(s), problem)
}
