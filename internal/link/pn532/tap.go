package pn532

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/deplink"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
)

const (
	// In role auto, the board listens for this long and up to twice that, and then
	// polls once. The time varies, so that two boards do not stay in step.
	autoListenTime = 150 * time.Millisecond

	// In role target, each of waitsInTurn lasts this long.
	targetListenTime = 300 * time.Millisecond

	// In role card it listens afresh this often, which shows a chip that was reset.
	cardListenTime = time.Second

	// In role initiator, the field is off for this long between polls.
	pollPause = 50 * time.Millisecond

	// After a link that would have gone better with this side as initiator, role auto
	// does not listen for this long.
	initiatorOnlyTime = 3 * time.Second

	// An unlocked phone reads any card that it finds, and cannot be a card meanwhile. So after a
	// reader has asked for something else, role auto only polls for this long.
	phonesTurn = time.Second

	// targetPatience outlasts an initiator's tries at one frame. The chip may not
	// report that the field has gone.
	targetPatience = 3 * time.Second
)

// A linkServer uses a link until it ends.
type linkServer func(link.Link, link.Framing) error

// tap looks once for a peer in each role that it may take, and serves one that it
// finds. It returns why there is no link, or none any more.
func (b *Board) tap(ctx context.Context, role link.Role, serve linkServer) error {
	switch {
	case role == link.Card:
		return b.tapAsTarget(ctx, waitAsCard, cardListenTime, serve)
	case role == link.Target:
		return b.tapAsTarget(ctx, waitsInTurn[b.turn], targetListenTime, serve)
	case role == link.Auto && time.Now().After(b.noListeningUntil):
		if err := b.tapAsTarget(ctx, waitsInTurn[b.turn], autoListenTime+rand.N(autoListenTime), serve); !errors.Is(err, errNoPeer) {
			return err
		}
	default:
		time.Sleep(pollPause)
	}
	fastest := b.rateLimit.fastest()
	target, err := b.chip.poll(ctx, fastest)
	switch {
	case errors.Is(err, errNoPeer), errors.Is(err, link.ErrTag):
		b.cards.Present()
		return err
	case err != nil:
		return err
	case target.speaksDEP():
		return b.tapAsInitiator(ctx, target, fastest, serve)
	}
	return b.tapAsReader(ctx, target, serve)
}

// linkContext returns the context for the radio's commands. It outlasts ctx once
// linked is called, so that the link can say goodbye.
func linkContext(ctx context.Context) (radio context.Context, linked func() bool, abort func()) {
	radio, abort = context.WithCancel(context.WithoutCancel(ctx))
	return radio, context.AfterFunc(ctx, abort), abort
}

func (b *Board) tapAsInitiator(ctx context.Context, target found, fastest dep.Rate, serve linkServer) error {
	radioCtx, linked, abort := linkContext(ctx)
	defer abort()
	defer linked()
	radio := &initiatorRadio{ctx: radioCtx, chip: b.chip}
	initiator, err := radio.activate(target, deplink.Params(), fastest)
	if err != nil {
		return asLoss(err)
	}
	linked()
	err = deplink.Serve(ctx, deplink.AsInitiator(b.adapter, initiator, abort), serve)
	trial := radio.trial
	_ = initiator.Release() // Not every target answers.
	if lowered := b.rateLimit.afterLink(trial, fastest); lowered != nil {
		b.noListeningUntil = time.Now().Add(initiatorOnlyTime)
		return lowered
	}
	return err
}

func (b *Board) tapAsTarget(ctx context.Context, setup waitSetup, wait time.Duration, serve linkServer) error {
	radioCtx, linked, abort := linkContext(ctx)
	defer abort()
	defer linked()
	a, err := b.chip.listen(radioCtx, b.identity, setup, wait)
	switch {
	case err != nil:
		b.identity = newIdentity()
		b.turn = (b.turn + 1) % len(waitsInTurn)
		return err
	case a.asCard:
		linked()
		err = isodep.ServeCard(ctx, b.adapter, cardRadio(radioCtx, b.chip, abort), func(l link.Link) { _ = serve(l, link.ISODEP) })
		if errors.Is(err, isodep.ErrOtherReader) {
			b.noListeningUntil = time.Now().Add(phonesTurn)
		}
		return err
	case setup.selRes&selResDEP == 0:
		return errNoPeer
	}
	radio := newTargetRadio(radioCtx, b.chip, a)
	target, first, err := accept(radio, deplink.Params())
	if err == nil {
		linked()
		err = deplink.Serve(ctx, deplink.AsTarget(b.adapter, target, first, abort), serve)
	}
	if radio.shouldHaveInitiated() {
		b.noListeningUntil = time.Now().Add(initiatorOnlyTime)
	}
	return err
}
