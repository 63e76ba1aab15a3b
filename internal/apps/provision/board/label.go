package board

import (
	"context"
	"slices"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// labelMark marks a pairing by the setup label. It is no service, but the daemon stores it in
	// the pairing's list, so no power cut can leave the pairing without its mark.
	labelMark = "provision.label"

	markedList = plan.Service + "," + labelMark
)

// isByLabel reports whether a peer has only proved the setup label.
func (s State) isByLabel(peer socket.TrustedPeer) bool {
	return slices.Contains(allow.List(peer.Allow).Words(), labelMark) || s.lacksMark(peer)
}

// lacksMark reports whether a service that sets no marks may have paired a peer by the setup label.
func (s State) lacksMark(peer socket.TrustedPeer) bool {
	return !s.Marked && !s.NoLabel && peer.Owner == "" && peer.Allow == plan.Service
}

// markPairings marks the pairings that lack their mark, once in a board's life.
func (b *board) markPairings(ctx context.Context) error {
	state := b.current()
	if state.Marked {
		return nil
	}
	peers, err := b.daemon.TrustedPeers(ctx)
	if err != nil {
		return err
	}
	for _, peer := range peers {
		if !state.lacksMark(peer) {
			continue
		}
		if _, err := b.daemon.SetAllowed(ctx, peer.ID, markedList); err != nil {
			return err
		}
	}
	return b.change(func(s *State) { s.Marked = true })
}

// startPairing lets whoever proves the setup label use this service, and no other.
func (b *board) startPairing() {
	if b.stopPairing != nil || b.current().NoLabel {
		return
	}
	ctx, cancel := context.WithCancel(b.life)
	stopped := make(chan struct{})
	b.stopPairing = func() {
		cancel()
		<-stopped
		b.stopPairing = nil
	}
	b.tasks.Go(func() {
		defer close(stopped)
		for delay := retryDelay; ctx.Err() == nil; {
			_, err := b.daemon.PairWithCode(ctx, b.code, socket.Terms{Allow: markedList}, nil)
			if err == nil {
				delay.Reset()
			} else if ctx.Err() == nil {
				b.log.Warn("not pairing by the setup label", "error", err)
				delay.Sleep(ctx)
			}
		}
	})
}
