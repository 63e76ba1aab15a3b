package kernel

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// A card that lies on the adapter ends each poll at once, before the firmware has listened.
	// So the next poll comes only after this pause, in which role auto listens.
	cardPause = 500 * time.Millisecond

	// No event says that a card has gone. But a poll that lasts this long has met none.
	emptyPoll = 2 * time.Second
)

// errCardStays is no fault: the card was reported when it was asked.
var errCardStays = fmt.Errorf("%w (a card that is no peer is still there)", link.ErrLost)

// A cardConn carries APDUs to a card, and returns its answers.
type cardConn interface {
	Transmit(ctx context.Context, apdu []byte) ([]byte, error)
	Close() error
}

func isCard(t nfcnl.Target) bool { return t.Protocols&nfcnl.ProtocolISO14443A != 0 }

// serveCards follows a poll that has found no target for NFC-DEP. It serves a card that is a peer.
func (a *adapter) serveCards(ctx context.Context, targets []nfcnl.Target) error {
	var uids [][]byte
	for _, t := range targets {
		uids = append(uids, t.NFCID1)
	}
	a.cards.Present(uids...)
	for _, t := range targets {
		if isCard(t) && a.cards.MayAsk(t.NFCID1) {
			return a.serveCard(ctx, t)
		}
	}
	a.besideCard = true
	if slices.ContainsFunc(targets, isCard) {
		return errCardStays
	}
	return link.ErrTag
}

func (a *adapter) serveCard(ctx context.Context, card nfcnl.Target) error {
	conn, err := a.kernel.dialCard(a.device.Index, card.Index)
	if errors.Is(err, syscall.ECONNREFUSED) { // The card left before it was selected.
		return link.ErrLost
	} else if err != nil {
		return deviceError{err}
	}
	defer a.releaseCard(card, conn)
	// The exchanges outlast ctx once there is a link, so that the link can say goodbye.
	exchanges, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	linked := context.AfterFunc(ctx, abort)
	defer linked()
	transmit := func(apdu []byte) ([]byte, error) {
		answer, err := conn.Transmit(exchanges, apdu)
		if err != nil {
			return nil, fmt.Errorf("%w (%w)", link.ErrLost, err)
		}
		return answer, nil
	}
	l, err := a.cards.Select(card.NFCID1, a.device.Name, transmit, abort)
	if err != nil {
		return err
	}
	linked()
	return a.handOver(ctx, l, link.ISODEP)
}

// releaseCard deactivates the card before it closes the socket. Otherwise an exchange that is
// still under way would free the socket, and deactivate the card, in the one kernel thread that
// reads the controller. That thread would wait 30 s for a response that only it can read.
func (a *adapter) releaseCard(card nfcnl.Target, conn cardConn) {
	_ = a.kernel.DeactivateTarget(a.device.Index, card.Index) // A real failure shows at the next poll.
	conn.Close()
}

// pauseBesideCard keeps a card that stays from making the adapter busy. In role auto, the next
// poll is the pause.
func (a *adapter) pauseBesideCard(ctx context.Context) {
	if a.role == link.Auto {
		return
	}
	a.besideCard = false
	select {
	case <-time.After(cardPause):
	case <-ctx.Done():
	}
}
