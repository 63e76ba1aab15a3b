package pn532

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

// answerTime limits one APDU. The firmware grants a card all the time that it asks for, and a
// phone may start its app before it answers SELECT.
const answerTime = 5 * time.Second

var errNoAnswer = errors.New("the card does not answer")

// tapAsReader follows a poll that has found a card or a tag. It serves a card that is a peer.
func (b *Board) tapAsReader(ctx context.Context, first found, serve linkServer) error {
	radioCtx, linked, abort := linkContext(ctx)
	defer abort()
	defer linked()
	card, err := b.chooseCard(radioCtx, first)
	if err != nil {
		return err
	}
	defer func() { _ = b.chip.do(radioCtx, cmdInRelease, card.number) }() // The card may have gone.
	l, err := b.cards.Select(card.uid, b.adapter, b.chip.transmitter(radioCtx, card), abort)
	if err != nil {
		return err
	}
	linked()
	return serve(l, link.ISODEP)
}

// chooseCard activates a card that may be asked. It looks for two only if the first is no use,
// so that a phone is found beside a bank card or a tag.
func (b *Board) chooseCard(ctx context.Context, first found) (found, error) {
	mayAsk := func(f found) bool { return f.speaksISODEP() && b.cards.MayAsk(f.uid) }
	most := byte(2)
	if mayAsk(first) {
		most = 1
	}
	targets, err := b.chip.activateCards(ctx, most)
	if err != nil {
		return found{}, err
	}
	if len(targets) > 0 && most > 1 {
		var uids [][]byte
		for _, target := range targets {
			uids = append(uids, target.uid)
		}
		b.cards.Present(uids...)
	}
	if i := slices.IndexFunc(targets, mayAsk); i >= 0 {
		return targets[i], nil
	}
	if first.speaksISODEP() || slices.ContainsFunc(targets, found.speaksISODEP) {
		return found{}, errNoPeer // The card was reported when it was asked.
	}
	return found{}, link.ErrTag
}

// activateCards polls afresh, and has the firmware start ISO-DEP with the cards that it finds.
func (c *chip) activateCards(ctx context.Context, most byte) ([]found, error) {
	// The last poll has selected a card, which ignores the next unless its power is cut.
	if err := c.switchField(ctx, fieldOff); err != nil {
		return nil, err
	}
	if err := c.setParameters(ctx, firmwareCard|firmwareReader); err != nil {
		return nil, err
	}
	if err := c.set(ctx, setting{regMode, modeAtReset}); err != nil {
		return nil, err
	}
	if err := c.switchField(ctx, fieldOn); err != nil {
		return nil, err
	}
	return c.listTypeA(ctx, most)
}

// transmitter returns the function that sends a card an APDU, and returns its answer. The
// firmware chains the frames. Every failure is a lost link.
func (c *chip) transmitter(ctx context.Context, card found) func([]byte) ([]byte, error) {
	const statusOK = 0 // Any other is an error, or marks a part of too long an answer.
	return func(apdu []byte) ([]byte, error) {
		response, err := c.command(ctx, answerTime, cmdInDataExchange, append([]byte{card.number}, apdu...)...)
		if err != nil {
			return nil, asLoss(err)
		}
		if len(response) == 0 || response[0] != statusOK {
			return nil, asLoss(errNoAnswer)
		}
		return response[1:], nil
	}
}

// ReadCard polls once, and returns the function that sends APDUs to the card that it finds,
// until ctx ends.
func (b *Board) ReadCard(ctx context.Context) (transmit func([]byte) ([]byte, error), _ error) {
	cards, err := b.chip.activateCards(ctx, 1)
	switch {
	case err != nil:
		return nil, err
	case len(cards) == 0 || !cards[0].speaksISODEP():
		return nil, errNoPeer
	}
	return b.chip.transmitter(ctx, cards[0]), nil
}
