// Package pn532 is the transport for a PN532 on a serial port. It needs no kernel
// driver: it has the chip pass raw frames in passive mode, and runs NFC-DEP itself. With a
// card reader or a card, the chip's firmware runs ISO-DEP.
//
// It follows what nfcpy and libnfc are known to do, and has run only against an
// emulator.
package pn532

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

// stuckAfter is several times what finding the chip, or one command, can take.
const stuckAfter = time.Minute

// A Transport drives the board on one port, whenever there is one.
type Transport struct {
	adapter  string
	line     Line
	host     link.Host
	hardware report.Hardware
}

// New returns the transport for a serial port, which need not exist yet.
func New(adapter string, line Line) *Transport {
	return &Transport{adapter: adapter, line: line, hardware: report.Hardware{
		Driver: "nfcsecd", Profile: "pn532", Port: line.Path, Abilities: abilities,
	}}
}

const abilities = "initiator and target in turn, with Annex B, a card for PC/SC readers, and a reader for phones"

// Run implements link.Transport.
func (t *Transport) Run(ctx context.Context, host link.Host) {
	t.host = host
	link.FollowSettings(ctx, host, link.Status{Adapter: t.adapter, Hardware: t.hardware}, t.keepRunning)
}

func (t *Transport) report(state link.State, framing link.Framing, err error) {
	t.host.Report(link.Status{Adapter: t.adapter, Hardware: t.hardware, State: state, Framing: framing, Err: err})
}

// keepRunning opens the board again after each failure.
func (t *Transport) keepRunning(ctx context.Context, role link.Role) {
	defer t.host.Alive(t.adapter, 0)
	var tooFast error // why the chip is silent, if a fixed rate has lost it
	for retry := (backoff.Delay{Min: 100 * time.Millisecond, Max: 2 * time.Second}); ctx.Err() == nil; retry.Sleep(ctx) {
		t.host.Alive(t.adapter, stuckAfter)
		t.hardware.Abilities = abilities
		board, err := Open(ctx, t.line)
		if err == nil {
			retry.Reset()
			board.adapter, board.chip.alive = t.adapter, func() { t.host.Alive(t.adapter, stuckAfter) }
			t.hardware.Abilities = fmt.Sprintf("%s; firmware %s, at %d baud", abilities, board.firmware, board.chip.port.rate.baud)
			err = t.serve(ctx, board, role)
		}
		if _, is := errors.AsType[errFixedTooFast](err); is {
			tooFast = err
		} else if !errors.Is(err, errSilent) {
			tooFast = nil
		}
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, errAbsent):
			t.report(link.Absent, "", err)
		default:
			t.report(link.Down, "", cmp.Or(tooFast, err))
		}
		if board != nil {
			board.Close(ctx)
		}
	}
}

// serve runs one tap after another, until the board fails or ctx ends.
func (t *Transport) serve(ctx context.Context, board *Board, role link.Role) error {
	t.report(link.Polling, "", nil)
	// A device that is no peer may stay in range, and would be activated again at once.
	stranger := backoff.Delay{Min: 500 * time.Millisecond, Max: 2 * time.Second}
	for ctx.Err() == nil {
		linked := false
		err := board.tap(ctx, role, func(l link.Link, framing link.Framing) error {
			linked = true
			t.report(link.Linked, framing, nil)
			err := t.host.Serve(ctx, l)
			if ctx.Err() == nil { // A card reader may keep the board, and start another link.
				t.report(link.Polling, "", err)
			}
			return err
		})
		switch {
		case ctx.Err() != nil, errors.Is(err, errNoPeer):
		case linked, errors.Is(err, link.ErrLost), errors.Is(err, link.ErrNotPeer), errors.Is(err, errWeak):
			t.report(link.Polling, "", err)
		case errors.Is(err, errNoResponse), errors.Is(err, errNoisy): // If it lasts, the next command fails too.
		default:
			return err
		}
		if err := board.chip.do(ctx, cmdRFConfiguration, itemField, fieldOff); err != nil {
			return err
		}
		if errors.Is(err, link.ErrNoService) || errors.Is(err, link.ErrNoLookup) || errors.Is(err, link.ErrNoLLCP) {
			stranger.Sleep(ctx)
		} else if linked {
			stranger.Reset()
		}
	}
	return nil
}
