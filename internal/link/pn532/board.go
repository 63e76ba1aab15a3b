package pn532

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
)

// errNoPeer means that a poll or a time of listening has brought nothing.
var errNoPeer = errors.New("no peer came")

// A Board is a PN532 that is set up.
type Board struct {
	chip     *chip
	firmware string
	adapter  string // the name that its links give

	// A reader may activate a card several times in one tap, and expects the same one. So
	// the identity changes only after a time of listening in which nobody came.
	identity identity

	// turn is the place in waitsInTurn. For the same reason, it too moves on only if nobody came.
	turn int

	cards            isodep.Cards // those that it has met as a reader
	rateLimit        rateLimit
	noListeningUntil time.Time // in role auto
}

// Open finds the chip on a line, and raises the baud rate.
func Open(ctx context.Context, line Line) (*Board, error) {
	p, err := openPort(line.Path)
	if err != nil {
		return nil, err
	}
	b := &Board{chip: &chip{port: p}, identity: newIdentity()}
	if b.firmware, err = b.chip.find(ctx); err != nil {
		if p.file.Close(); errors.Is(err, errSilent) {
			err = line.explainSilence()
		}
		return nil, err
	}
	setRate := line.findFastest
	if line.Baud > 0 {
		setRate = line.useFixed
	}
	if err = b.chip.setUp(ctx); err == nil {
		err = setRate(context.WithoutCancel(ctx), b.chip) // A test that is cut short would prove nothing.
	}
	if err != nil {
		b.Close(ctx)
		return nil, err
	}
	return b, nil
}

// Close restores the chip, even if ctx has ended, and unlocks the port.
func (b *Board) Close(ctx context.Context) {
	b.chip.restore(ctx)
	b.chip.port.file.Close()
}

// Initiate polls once, and activates what it finds. The link lasts until ctx ends.
func (b *Board) Initiate(ctx context.Context, params dep.Params) (*dep.Initiator, error) {
	target, err := b.chip.poll(ctx, dep.Rate424F)
	switch {
	case err != nil:
		return nil, err
	case !target.speaksDEP():
		return nil, link.ErrTag
	}
	radio := &initiatorRadio{ctx: ctx, chip: b.chip}
	initiator, err := radio.activate(target, params, dep.Rate424F)
	return initiator, asLoss(err)
}

// Accept listens for at most wait, and returns the link and the initiator's first
// message. The link lasts until ctx ends.
func (b *Board) Accept(ctx context.Context, params dep.Params, wait time.Duration) (*dep.Target, dep.Message, error) {
	a, err := b.chip.listen(ctx, b.identity, waitForDEP, wait)
	if err != nil {
		return nil, dep.Message{}, err
	}
	return accept(newTargetRadio(ctx, b.chip, a), params)
}

func accept(radio *targetRadio, params dep.Params) (*dep.Target, dep.Message, error) {
	target, first, err := dep.Accept(radio, dep.TargetConfig{Params: params, Patience: targetPatience})
	return target, first, asLoss(err)
}

// AcceptReader is Accept for a card. Its radio has no Abort.
func (b *Board) AcceptReader(ctx context.Context, wait time.Duration) (isodep.Radio, error) {
	_, err := b.chip.listen(ctx, b.identity, waitAsCard, wait)
	return cardRadio(ctx, b.chip, nil), err
}

// asLoss reports a failed activation or exchange as a lost link. If the chip is at fault, the
// next command shows it.
func asLoss(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w (%w)", link.ErrLost, err)
}
