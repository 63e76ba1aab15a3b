package broker

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// Pair is that of the node.
func (b *Broker) Pair(ctx context.Context, r Request, confirm node.Confirm) (node.Pairing, error) {
	request, err := b.charge(r, func() error { return b.mayManage(ctx, r.Caller) })
	if err != nil {
		return node.Pairing{}, err
	}
	return b.node.Pair(ctx, request, pairer{b, r}, confirm)
}

// PairByCode is that of the node.
func (b *Broker) PairByCode(ctx context.Context, r Request, code setupcode.Code, report func(with node.Partner, problem error)) (node.Pairing, error) {
	request, err := b.charge(r, func() error { return b.mayManage(ctx, r.Caller) })
	if err != nil {
		return node.Pairing{}, err
	}
	return b.node.PairByCode(ctx, request, pairer{b, r}, code, report)
}

// A pairer is the node.Pairer of one request.
type pairer struct {
	broker  *Broker
	request Request
}

func (p pairer) terms(peer session.Peer) trust.Terms {
	return trust.Terms{Label: p.request.Label, Suggestion: peer.Label, Allow: p.request.Allow}
}

func (p pairer) CheckTerms(id string) error {
	if p.request.Label == "" {
		return nil
	}
	return p.broker.state.Known().CheckLabel(id, p.request.Label)
}

func (p pairer) Check(peer session.Peer) error {
	p.broker.Refresh()
	return p.broker.state.Paired.CanAdd(peer.ID, p.terms(peer))
}

func (p pairer) Store(peer session.Peer) (knownAs string, err error) {
	p.broker.Refresh()
	return p.broker.add(p.request.Caller, "peer paired", peer.ID, p.terms(peer))
}

// add pairs a device, records that under the message, and returns the device's earlier label.
func (b *Broker) add(c access.Caller, message, id string, t trust.Terms) (knownAs string, _ error) {
	before := b.state.Known().Standing(id)
	if err := b.state.Paired.Add(id, t); err != nil {
		return "", err
	}
	b.recordChange(c, message, id)
	return before.Label, nil
}
