package pn532

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/deplink"
)

const (
	// In role auto, the board listens for this long and up to twice that, and then
	// polls once. The time varies, so that two boards do not stay in step.
	autoListenTime = 150 * time.Millisecond

	// In role target it listens afresh this often, which shows a chip that was reset.
	targetListenTime = time.Second

	// In role initiator, the field is off for this long between polls.
	pollPause = 50 * time.Millisecond

	// A target may miss the frames of an initiator that is quicker than its host. So
	// after a link with manyAttentions, role auto only initiates for initiatorOnlyTime,
	// and sets the pace itself.
	manyAttentions    = 2
	initiatorOnlyTime = 3 * time.Second

	// targetPatience outlasts an initiator's tries at one frame. The chip may not
	// report that the field has gone.
	targetPatience = 3 * time.Second
)

// errNoPeer means that a poll or a time of listening has brought nothing.
var errNoPeer = errors.New("no peer came")

// A Board is a PN532 that is set up for NFC-DEP.
type Board struct {
	chip     *chip
	firmware string
	adapter  string // the name that its links give

	lastTarget       *targetRadio // of the latest link as target
	noListeningUntil time.Time    // in role auto
}

// errTooFast is Open's error if the line does not work at the rate that it chose.
type errTooFast struct {
	baud int
	error
}

// Open finds the chip on a port, and raises the baud rate to at most maxBaud.
func Open(ctx context.Context, path string, maxBaud int) (*Board, error) {
	p, err := openPort(path)
	if err != nil {
		return nil, err
	}
	b := &Board{chip: &chip{port: p}}
	if b.firmware, err = b.chip.find(ctx); err != nil {
		p.file.Close()
		return nil, err
	}
	if err := b.prepare(ctx, maxBaud); err != nil {
		b.Close(ctx)
		return nil, err
	}
	return b, nil
}

func (b *Board) prepare(ctx context.Context, maxBaud int) error {
	if err := b.chip.setUp(ctx); err != nil {
		return err
	}
	rate, err := b.chip.fastestRate(maxBaud)
	if err == nil {
		err = b.chip.changeRate(ctx, rate)
	}
	if err != nil {
		return err
	}
	if err := b.chip.testLine(ctx); err != nil {
		return errTooFast{rate.baud, fmt.Errorf("at %d baud, %w", rate.baud, err)}
	}
	return nil
}

// Close restores the chip, even if ctx has ended, and unlocks the port.
func (b *Board) Close(ctx context.Context) {
	b.chip.restore(ctx)
	b.chip.port.file.Close()
}

// Initiate polls once, and activates what it finds. The link lasts until ctx ends.
func (b *Board) Initiate(ctx context.Context, params dep.Params) (*dep.Initiator, error) {
	target, err := b.chip.poll(ctx)
	switch {
	case err != nil:
		return nil, err
	case target == nil:
		return nil, errNoPeer
	}
	initiator, err := b.chip.activate(ctx, target, params)
	return initiator, asLoss(err)
}

// Accept listens for at most wait, and returns the link and the initiator's first
// message. The link lasts until ctx ends.
func (b *Board) Accept(ctx context.Context, params dep.Params, wait time.Duration) (*dep.Target, dep.Message, error) {
	radio, err := b.chip.listen(ctx, wait)
	switch {
	case err != nil:
		return nil, dep.Message{}, err
	case radio == nil:
		return nil, dep.Message{}, errNoPeer
	}
	b.lastTarget = radio
	target, first, err := dep.Accept(radio, dep.TargetConfig{Params: params, Patience: targetPatience})
	return target, first, asLoss(err)
}

// asLoss reports a failed activation as a lost link. If the chip is at fault, the
// next command shows it.
func asLoss(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w (%w)", link.ErrLost, err)
}

// A linkServer uses a link until it ends.
type linkServer func(link.Link, link.Framing) error

// linkContext returns the context for the radio's commands. It outlasts ctx once
// linked is called, so that the link can say goodbye.
func linkContext(ctx context.Context) (radio context.Context, linked func() bool, abort func()) {
	radio, abort = context.WithCancel(context.WithoutCancel(ctx))
	return radio, context.AfterFunc(ctx, abort), abort
}

func (b *Board) tapAsInitiator(ctx context.Context, serve linkServer) error {
	radio, linked, abort := linkContext(ctx)
	defer abort()
	defer linked()
	initiator, err := b.Initiate(radio, deplink.Params())
	if err == nil {
		linked()
		err = deplink.Serve(ctx, deplink.AsInitiator(b.adapter, initiator, abort), serve)
		_ = initiator.Release() // Not every target answers.
	}
	return err
}

func (b *Board) tapAsTarget(ctx context.Context, wait time.Duration, serve linkServer) error {
	radio, linked, abort := linkContext(ctx)
	defer abort()
	defer linked()
	target, first, err := b.Accept(radio, deplink.Params(), wait)
	if err != nil {
		return err
	}
	linked()
	err = deplink.Serve(ctx, deplink.AsTarget(b.adapter, target, first, abort), serve)
	if b.lastTarget.attentions >= manyAttentions {
		b.noListeningUntil = time.Now().Add(initiatorOnlyTime)
	}
	return err
}

// tap looks once for a peer in each role that it may take, and serves one that it
// finds. It returns why there is no link, or none any more.
func (b *Board) tap(ctx context.Context, role link.Role, serve linkServer) error {
	switch {
	case role == link.Target:
		return b.tapAsTarget(ctx, targetListenTime, serve)
	case role == link.Auto && time.Now().After(b.noListeningUntil):
		if err := b.tapAsTarget(ctx, autoListenTime+rand.N(autoListenTime), serve); !errors.Is(err, errNoPeer) {
			return err
		}
	default:
		time.Sleep(pollPause)
	}
	return b.tapAsInitiator(ctx, serve)
}
