package board

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/durable"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/socket"
)

// mayAsk reports whether a peer may make a request now. Once there is an owner, a device that has
// only paired by the setup label may not, even if that pairing was stored at the last moment.
func (b *board) mayAsk(ctx context.Context, id string) (bool, error) {
	peers, err := b.daemon.TrustedPeers(ctx)
	i := slices.IndexFunc(peers, func(p socket.TrustedPeer) bool { return p.ID == id })
	if i < 0 || !allow.List(peers[i].Allow).Has(plan.Service) {
		return false, err
	}
	s, inFleet := b.current(), peers[i].Owner != ""
	return s.Owner == "" || s.Owner == id || inFleet || s.Settled && peers[i].Allow != plan.Service, nil
}

// startPairing lets whoever proves the setup label use this service, and no other.
func (b *board) startPairing() {
	if b.stopPairing != nil {
		return
	}
	ctx, cancel := context.WithCancel(b.life)
	stopped := make(chan struct{})
	b.stopPairing = func() { cancel(); <-stopped; b.stopPairing = nil }
	b.tasks.Go(func() {
		defer close(stopped)
		for delay := retryDelay; ctx.Err() == nil; {
			_, err := b.daemon.PairWithCode(ctx, b.code, socket.Terms{Allow: plan.Service}, nil)
			if err == nil {
				delay.Reset()
			} else if ctx.Err() == nil {
				b.log.Warn("not pairing by the setup label", "error", err)
				delay.Sleep(ctx)
			}
		}
	})
}

// claim makes a peer the owner. Nothing of its settings is stored before this.
func (b *board) claim(ctx context.Context, id string) (unpaired int, _ error) {
	if s := b.current(); s.Settled {
		return 0, nil
	}
	if err := b.change(func(s *State) { s.Owner = cmp.Or(s.Owner, id) }); err != nil {
		return 0, err
	}
	if b.stopPairing != nil {
		b.stopPairing()
	}
	return b.excludeOthers(ctx, b.current().Owner)
}

// excludeOthers unpairs every device but the owner, which gets all services. An owner that is known
// by a certificate stays so, and can be revoked.
func (b *board) excludeOthers(ctx context.Context, owner string) (unpaired int, _ error) {
	peers, err := b.daemon.TrustedPeers(ctx)
	for _, p := range peers {
		switch {
		case err != nil || p.Owner != "":
		case p.ID == owner:
			_, err = b.daemon.SetAllowed(ctx, p.ID, string(allow.All))
		default:
			_, err = b.daemon.Unpair(ctx, p.ID)
			unpaired++
		}
	}
	return unpaired, err
}

// reset removes all that an owner has given the board. The identity stays, since the setup label pins it.
func (b *board) reset(ctx context.Context) error {
	if err := durable.WriteFile(b.machine.path(ResetFile), []byte{}); err != nil {
		return err
	}
	_, unpairErr := b.excludeOthers(ctx, "")
	err := errors.Join(unpairErr, b.daemon.LeaveFleets(ctx), b.machine.closeSSH(ctx, b.current().User), b.wifi.ForgetAll(ctx))
	if err == nil {
		b.machine.Sync()
		err = b.change(func(s *State) { *s = NewState(s.User) })
	}
	if err == nil {
		err = durable.Remove(b.machine.path(ResetFile))
	}
	if err != nil {
		return fmt.Errorf("the reset is not complete, and goes on when the board restarts: %w", err)
	}
	b.log.Info("reset")
	b.startPairing()
	return nil
}
