package kernel

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// linkTimeout is announced to the peer, whose kernel gives up after twice as
// long. That span must hold a full frame each way at 1 kB/s, with room to spare.
const linkTimeout = 450 * time.Millisecond

// An adapter drives one controller, one tap after another. After a failure it
// waits, and if the controller was at fault it also cycles the power.
type adapter struct {
	device     nfcnl.Device
	controller controller.Controller
	hardware   report.Hardware
	role       link.Role
	native     bool
	host       link.Host
	kernel     kernel
	poller     poller

	initiateNext bool // the role of its next poll, in role auto
	rejoin       bool // that poll follows a link

	cards      isodep.Cards // those that it has met as a reader
	besideCard bool         // the last poll found only cards or tags that are no peers
}

// A deviceError is a failure of the controller, not of what is in its field.
type deviceError struct{ error }

func (e deviceError) Unwrap() error { return e.error }

func (a *adapter) report(state link.State, err error) {
	a.host.Report(link.Status{Adapter: a.device.Name, Hardware: a.hardware, State: state, Err: err})
}

func (a *adapter) run(ctx context.Context) {
	var err error
	if a.role, err = possibleRole(a.controller.Profile, a.role); err == nil && a.native && !a.controller.RawFrames {
		err = fmt.Errorf("%w; use --transport llcp", dep.ErrNoRawFrames)
	}
	if err != nil {
		a.report(link.Down, err)
		return
	}
	failureDelay := backoff.Delay{Min: 100 * time.Millisecond, Max: 10 * time.Second}
	notPeerDelay := backoff.Delay{Min: 100 * time.Millisecond, Max: time.Second}
	defer a.host.Alive(a.device.Name, 0)
	for ctx.Err() == nil {
		a.host.Alive(a.device.Name, stuckAfter)
		err := a.tap(ctx)
		_, failed := errors.AsType[deviceError](err)
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, errNameTaken):
			a.report(link.Down, err)
			failureDelay.Sleep(ctx)
		case failed:
			a.report(link.Down, err)
			a.powerOff(ctx)
			failureDelay.Sleep(ctx)
		case a.besideCard:
			a.report(link.Polling, err)
			a.pauseBesideCard(ctx)
		case errors.Is(err, link.ErrNotPeer):
			a.report(link.Polling, err)
			notPeerDelay.Sleep(ctx)
		default:
			if !errors.Is(err, errNoEvent) { // After errNoEvent, keep the state that poll reported.
				a.report(link.Polling, err)
			}
			failureDelay.Reset()
			notPeerDelay.Reset()
		}
	}
}

// powerOff first lets the last command of a poll run out. nfcsim never completes
// one that its power is cut under, and is then stuck until it is reloaded.
func (a *adapter) powerOff(ctx context.Context) {
	select {
	case <-time.After(settleTime):
		if a.poller.mayPowerOff() {
			_ = a.kernel.PowerOff(a.device.Index) // It may be off already, and the next tap reports one that is broken.
		}
	case <-ctx.Done():
	}
}

var errNameTaken = errors.New("another program holds the NFC-SEC service name on this adapter; stop it, or give each nfcsecd its own --adapter")

// prepare leaves the adapter powered, idle and with our service bound.
func (a *adapter) prepare() (packetConn, error) {
	// A trial binding fails if another daemon is using the adapter, whose link must
	// not be touched. Ending a leftover link closes every socket, so the real binding
	// comes after that.
	probe, err := a.bind()
	if err != nil {
		return nil, err
	}
	probe.Close()
	// An HCI controller cannot end a link without power, so the power comes first.
	if err := a.kernel.PowerOn(a.device.Index); err != nil && !errors.Is(err, nfcnl.ErrAlready) {
		return nil, deviceError{err}
	}
	a.poller.release()
	if err := a.announce(); err != nil {
		return nil, deviceError{err}
	}
	return a.bind()
}

// announce sets what the kernel tells the next peer. It never raises the MIU.
func (a *adapter) announce() error {
	params := nfcnl.Params{LinkTimeout: linkTimeout}
	if a.controller.MIU > 0 {
		current, err := a.kernel.Params(a.device.Index)
		if err != nil {
			return err
		}
		params.MIU = min(current.MIU, a.controller.MIU)
	}
	return a.kernel.SetParams(a.device.Index, params)
}

func (a *adapter) bind() (packetConn, error) {
	conn, err := a.kernel.bind(a.device.Index, link.ServiceName)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%w (%w)", errNameTaken, syscall.EADDRINUSE)
	case err != nil:
		return nil, deviceError{err}
	}
	return conn, nil
}

// handOver gives a link to the layer above, which feeds the watchdog meanwhile.
func (a *adapter) handOver(ctx context.Context, l link.Link, framing link.Framing) error {
	a.host.Report(link.Status{Adapter: a.device.Name, Hardware: a.hardware, State: link.Linked, Framing: framing})
	a.initiateNext, a.rejoin = l.Info().Initiator, true
	a.host.Alive(a.device.Name, 0)
	defer a.host.Alive(a.device.Name, stuckAfter)
	return a.host.Serve(ctx, l)
}
