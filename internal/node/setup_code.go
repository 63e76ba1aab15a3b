package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/exchange"
	"github.com/nfcsecd/nfcsecd/internal/node/journal"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

const (
	codePairingName = "pair/code"

	// codeRetry is the pause after a failed attempt, since both sides may go on asking.
	codeRetry = 500 * time.Millisecond
)

var errNoSetupCodes = fault.New(fault.Failed, "its nfcsecd is older, and has no setup codes").
	Advise("upgrade it, or use nfcsec pair without a code")

// A codeRequest is a request to pair by a setup code.
type codeRequest struct {
	*pairRequest
	code   setupcode.Code
	report func(with Partner, problem error)

	lastProblem error
	lastCarrier session.Carrier
}

// PairByCode waits for a peer that proves the code, and stores that peer. No other peer can end
// the wait: each is reported, once for each wrong code that it tries.
func (n *Node) PairByCode(ctx context.Context, asked Request, pairer Pairer, code setupcode.Code, report func(with Partner, problem error)) (Pairing, error) {
	pairing, end, err := n.beginPairing(asked, pairer)
	if err != nil {
		return Pairing{}, err
	}
	defer end()
	p := &codeRequest{pairRequest: pairing, code: code, report: report}
	err = p.request.withPeer(ctx, p.keepTrying)
	if fault.Is(err, fault.Timeout) && p.lastProblem != nil {
		what := fmt.Sprintf("no peer proved the setup code within %v; the last to try failed", asked.Timeout)
		err = fault.As(fault.Timeout, fault.Wrap(what, p.lastProblem))
	}
	return p.stored, err
}

// keepTrying makes attempts with one peer until the request is over, or the peer has gone.
func (p *codeRequest) keepTrying(ctx context.Context, c session.Carrier) error {
	for {
		over, err := p.attempt(ctx, c)
		switch {
		case over:
			return err
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case c.Err() != nil:
			return c.Err()
		}
		sleep(ctx, codeRetry)
	}
}

// attempt reports whether the request is over, and if so how it ended.
func (p *codeRequest) attempt(ctx context.Context, c session.Carrier) (over bool, _ error) {
	problem := p.request.node.checkIdentity(c.Peer())
	if problem == nil && !c.Peer().Can.SetupCodes {
		problem = errNoSetupCodes
	}
	if problem != nil {
		p.reportOnce(c, problem)
		return false, nil //nolint:nilerr // The wait goes on for another peer.
	}
	l, err := p.request.findPartner(ctx, c, codePairingName)
	if err != nil {
		return false, nil //nolint:nilerr // The peer has gone or given up, and the wait goes on.
	}
	c = l.stream.Carrier()

	// The request is over once a peer that has proved the code is stored, or cannot be.
	pairing := p.exchangeOn(l.stream)
	check, store := pairing.Check, pairing.Store
	pairing.Check = func() error {
		err := check()
		over = err != nil
		return err
	}
	pairing.Store = func() error {
		over = true
		return store()
	}
	err = pairing.ByCode(ctx, p.code.Key(), func() { p.introduce(c) })
	_, isWrongCode := errors.AsType[*exchange.WrongCodeError](err)
	if isWrongCode || errors.Is(err, exchange.ErrPeerCannotStore) {
		p.reportOnce(c, err)
	}
	if over && err != nil {
		return true, noRetry{explainPairing(l, err)}
	}
	return over, nil
}

// reportOnce reports a peer's first problem, and each new wrong code.
func (p *codeRequest) reportOnce(c session.Carrier, problem error) {
	wrong, isWrongCode := errors.AsType[*exchange.WrongCodeError](problem)
	before, wasWrongCode := errors.AsType[*exchange.WrongCodeError](p.lastProblem)
	isNewCode := isWrongCode && (!wasWrongCode || *wrong != *before)
	if c == p.lastCarrier && !isNewCode {
		return
	}
	p.lastCarrier, p.lastProblem = c, problem
	n := p.request.node
	n.Journal.StrangersTaps.Record("cannot pair by setup code", c.Peer().ID, journal.Reason(problem))
	p.report(n.describe(c), problem)
}
