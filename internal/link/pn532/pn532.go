// Package pn532 is the transport for a PN532 on a serial port. It needs no kernel
// driver: it has the chip pass raw frames in passive mode, and runs NFC-DEP itself.
//
// It follows what nfcpy and libnfc are known to do, and has run only against an
// emulator.
package pn532

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

// stuckAfter is several times what finding the chip, or a tap without a link, can take.
const stuckAfter = time.Minute

// A Transport drives the board on one port, whenever there is one.
type Transport struct {
	adapter  string
	path     string
	host     link.Host
	hardware report.Hardware
	maxBaud  int // lowered when the line fails its test at a higher rate
}

// New returns the transport for a serial port, which need not exist yet.
func New(adapter, path string) *Transport {
	return &Transport{adapter: adapter, path: path, maxBaud: math.MaxInt, hardware: report.Hardware{
		Driver: "nfcsecd", Profile: "pn532", Port: path, Abilities: abilities,
	}}
}

const abilities = "initiator and target in turn, with Annex B"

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
	for retry := (backoff.Delay{Min: 100 * time.Millisecond, Max: 2 * time.Second}); ctx.Err() == nil; retry.Sleep(ctx) {
		t.host.Alive(t.adapter, stuckAfter)
		t.hardware.Abilities = abilities
		board, err := Open(ctx, t.path, min(t.maxBaud, knownBaudLimit(t.path)))
		if err == nil {
			retry.Reset()
			board.adapter = t.adapter
			t.hardware.Abilities = fmt.Sprintf("%s; firmware %s, at %d baud", abilities, board.firmware, board.chip.port.rate.baud)
			err = t.serve(ctx, board, role)
		}
		tooFast, isTooFast := errors.AsType[errTooFast](err)
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, errAbsent):
			t.maxBaud = math.MaxInt // It may come back on a better cable.
			t.report(link.Absent, "", err)
		case isTooFast && tooFast.baud > baudRates[0].baud:
			t.maxBaud = tooFast.baud - 1
		default:
			t.report(link.Down, "", err)
		}
		if board != nil {
			board.Close(ctx)
		}
	}
}

// serve runs one tap after another, until the board fails or ctx ends.
func (t *Transport) serve(ctx context.Context, board *Board, role link.Role) error {
	t.report(link.Polling, "", nil)
	for ctx.Err() == nil {
		t.host.Alive(t.adapter, stuckAfter)
		linked := false
		err := board.tap(ctx, role, func(l link.Link, framing link.Framing) error {
			linked = true
			t.report(link.Linked, framing, nil)
			t.host.Alive(t.adapter, 0) // The layer above feeds the watchdog meanwhile.
			defer t.host.Alive(t.adapter, stuckAfter)
			return t.host.Serve(ctx, l)
		})
		switch {
		case ctx.Err() != nil, errors.Is(err, errNoPeer):
		case linked, errors.Is(err, link.ErrLost), errors.Is(err, link.ErrNotPeer):
			t.report(link.Polling, "", err)
		case errors.Is(err, errNoResponse), errors.Is(err, errNoisy): // If it lasts, the next command fails too.
		default:
			return err
		}
		if err := board.chip.do(ctx, cmdRFConfiguration, itemField, fieldOff); err != nil {
			return err
		}
	}
	return nil
}
