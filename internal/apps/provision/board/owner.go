package board

import (
	"cmp"
	"context"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

// claim makes a peer the owner of a board that has a setup label and no owner. Nothing of the
// peer's settings is stored before this.
func (b *board) claim(ctx context.Context, id string) (unpaired int, _ error) {
	state := b.current()
	if state.Settled || state.NoLabel {
		return 0, nil
	}
	if err := b.change(func(s *State) { s.Owner = cmp.Or(s.Owner, id) }); err != nil {
		return 0, err
	}
	if b.stopPairing != nil {
		b.stopPairing()
	}
	return b.excludeOthers(ctx, b.current().Owner, id)
}

// excludeOthers unpairs every device but the spared ones and the owner, which gets all services.
// An owner that is known by a certificate stays so, and keeps the certificate's list.
func (b *board) excludeOthers(ctx context.Context, owner string, spared ...string) (unpaired int, _ error) {
	peers, err := b.daemon.TrustedPeers(ctx)
	for _, p := range peers {
		switch {
		case err != nil || p.Owner != "":
		case p.ID == owner:
			_, err = b.daemon.SetAllowed(ctx, p.ID, string(allow.All))
		case !slices.Contains(spared, p.ID):
			_, err = b.daemon.Unpair(ctx, p.ID)
			unpaired++
		}
	}
	return unpaired, err
}
