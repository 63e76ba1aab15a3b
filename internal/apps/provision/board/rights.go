package board

import (
	"context"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/socket"
)

// rights are the columns of the table "Who may do what" in docs/provision.md.
type rights struct {
	network bool // and the country
	logins  bool // and the host name
	reset   bool
}

// An asker is a peer, with all that decides its rights at one moment.
type asker struct {
	list          allow.List // empty unless the daemon trusts the peer
	byLabel       bool       // the peer has only proved the setup label
	byCertificate bool       // the list comes from a certificate, and not from a pairing
	isOwner       bool
	revoked       bool

	boardHasOwner bool
	ownerRevoked  bool
}

// rights is the table "Who may do what". The first row that fits decides. Root needs no row,
// since root does not ask through the service.
func (a asker) rights() rights {
	hasProvision := a.list.Has(plan.Service)
	switch {
	case a.revoked:
		return rights{}
	case a.isOwner && hasProvision:
		return rights{network: true, logins: true, reset: true}
	case a.byLabel && a.boardHasOwner:
		return rights{}
	case a.byLabel:
		return rights{network: true, logins: true}
	case hasProvision:
		return rights{network: true, logins: true, reset: !a.boardHasOwner || a.ownerRevoked}
	case a.list.Has(plan.NetworkService):
		return rights{network: true}
	}
	return rights{}
}

// cover reports whether the rights are enough for a request.
func (r rights) cover(request plan.Request) bool {
	switch {
	case request.Action == plan.Reset || request.Action == plan.PreviewReset:
		return r.reset
	case request.HostName != "" || len(request.Keys) > 0:
		return r.logins
	}
	return r.network
}

// refusal says why the asker's rights do not cover a request.
func (a asker) refusal() error {
	has := a.rights()
	switch {
	case a.revoked:
		return plan.ErrRevoked
	case has.logins && a.boardHasOwner:
		return plan.Fail(plan.HasOwner, "only the board's owner may reset it; ask that owner, or revoke the owner's certificate and touch the board again")
	case has.logins:
		return plan.Fail(plan.BadSettings, "the board has no owner, so there is nothing to reset")
	case has.network:
		return plan.Fail(plan.Denied, "this device may set only the board's network and country; for ssh keys, a host name or a reset, its list needs provision")
	case a.boardHasOwner:
		return plan.ErrHasOwner
	}
	return plan.Fail(plan.Denied, "the board no longer lets this device set it up; check the device's certificate with nfcsec fleet status, or give the setup label")
}

// lookUp asks the daemon what a peer is to the board now.
func (b *board) lookUp(ctx context.Context, id string) (asker, error) {
	state := b.current()
	a := asker{isOwner: state.Owner == id, boardHasOwner: state.Owner != ""}
	peers, err := b.daemon.TrustedPeers(ctx)
	if err != nil {
		return asker{}, err
	}
	i := slices.IndexFunc(peers, func(p socket.TrustedPeer) bool { return p.ID == id })
	if i >= 0 {
		a.list = allow.List(peers[i].Allow)
		a.byLabel = state.isByLabel(peers[i])
		a.byCertificate = peers[i].Owner != ""
	}
	a.revoked, err = b.daemon.Revoked(ctx, id)
	if err != nil {
		return asker{}, err
	}
	if a.boardHasOwner {
		a.ownerRevoked, err = b.daemon.Revoked(ctx, state.Owner)
	}
	return a, err
}

// authorise returns an error unless a peer may have a request carried out now. A job calls it again
// after each step that takes long, since the peer may have been revoked meanwhile.
func (b *board) authorise(ctx context.Context, id string, request plan.Request) (asker, error) {
	a, err := b.lookUp(ctx, id)
	if err != nil {
		return asker{}, err
	}
	if !a.rights().cover(request) {
		return asker{}, a.refusal()
	}
	return a, nil
}
