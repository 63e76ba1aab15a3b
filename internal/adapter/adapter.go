package adapter

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// linkTimeout is announced to the peer, whose kernel gives up after twice as
// long. That span must hold a full frame each way at 1 kB/s, with room to spare.
const linkTimeout = 450 * time.Millisecond

// settleTime is the longest that one command of a poll waits.
const settleTime = 500 * time.Millisecond

// An adapter drives one controller, one tap after another:
//
//	prepare ─▶ poll ─▶ activate (initiator only) ─▶ look up ─▶ serve ─▶ release
//	   ▲                                                                   │
//	   └──────────── at once, or after a back-off and a power cycle ───────┘
//
// Every socket and timer belongs to one tap, so nothing is left for the next.
type adapter struct {
	device nfcnl.Device
	role   link.Role
	native bool
	host   link.Host
	kernel kernel

	simulated    bool
	initiateNext bool // the role of its next turn, in role auto
	rejoin       bool // that turn follows a link
}

// A deviceError is a failure of the controller, not of what is in its field.
type deviceError struct{ error }

func (e deviceError) Unwrap() error { return e.error }

func (a *adapter) report(state link.State, err error) {
	a.host.Report(link.Status{Adapter: a.device.Name, State: state, Err: err})
}

func (a *adapter) run(ctx context.Context) {
	if a.device.Protocols&nfcnl.ProtocolNFCDEP == 0 {
		a.report(link.Down, errors.New("this adapter reads tags only; peer-to-peer needs one with NFC-DEP"))
		return
	}
	broken := backoff.Delay{Min: 100 * time.Millisecond, Max: 10 * time.Second}
	stranger := backoff.Delay{Min: 100 * time.Millisecond, Max: time.Second}
	defer a.host.Alive(a.device.Name, 0)
	for ctx.Err() == nil {
		a.host.Alive(a.device.Name, pollPeriod+stuckAfter)
		err := a.tap(ctx)
		_, failed := errors.AsType[deviceError](err)
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, errNameTaken):
			a.report(link.Down, err)
			broken.Sleep(ctx)
		case failed:
			a.report(link.Down, err)
			a.powerOff(ctx)
			broken.Sleep(ctx)
		case errors.Is(err, errNotPeer):
			a.report(link.Polling, err)
			stranger.Sleep(ctx)
		default:
			a.report(link.Polling, err)
			broken.Reset()
			stranger.Reset()
		}
	}
}

// powerOff first lets the last command of a poll run out. nfcsim never completes
// one that its power is cut under, and is then stuck until it is reloaded.
func (a *adapter) powerOff(ctx context.Context) {
	select {
	case <-time.After(settleTime):
		_ = a.kernel.PowerOff(a.device.Index) // It may be off already, and the next tap reports one that is broken.
	case <-ctx.Done():
	}
}

var errNameTaken = errors.New("another program holds the NFC-SEC service name on this adapter; stop it, or give each nfcsecd its own --adapter")

// tap waits for one peer and serves it. It returns nil if none came.
func (a *adapter) tap(ctx context.Context) error {
	conn, err := a.prepare()
	if err != nil {
		return err
	}
	defer a.release()
	defer conn.Close()
	events, err := a.watch()
	if err != nil {
		return deviceError{err}
	}
	defer events.close()
	event, err := a.poll(ctx, events)
	if event.Kind == nfcnl.TargetsFound {
		var target nfcnl.Target
		if target, err = a.chooseTarget(); err != nil {
			return err
		}
		if a.native {
			return a.serveNative(ctx, target)
		}
		event, err = a.activate(ctx, events, target)
	}
	if errors.Is(err, errNoEvent) {
		return nil
	} else if err != nil {
		return err
	}
	l, err := a.lookUp(ctx, events, conn, event.Mode)
	if err != nil {
		return err
	}
	return a.serve(ctx, events, l)
}

// prepare leaves the adapter powered, idle and with our service bound.
func (a *adapter) prepare() (packetConn, error) {
	// Binding first shows whether a link that is up has a live owner. Taking a
	// stale one down closes every socket, so the real binding comes after that.
	probe, err := a.bind()
	if err != nil {
		return nil, err
	}
	probe.Close()
	a.release()
	err = a.kernel.PowerOn(a.device.Index)
	if err == nil || errors.Is(err, nfcnl.ErrAlready) {
		err = a.kernel.SetParams(a.device.Index, nfcnl.Params{LinkTimeout: linkTimeout})
	}
	if err != nil {
		return nil, deviceError{err}
	}
	return a.bind()
}

func (a *adapter) bind() (packetConn, error) {
	conn, err := a.kernel.bind(a.device.Index, serviceName)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%w (%w)", errNameTaken, syscall.EADDRINUSE)
	case err != nil:
		return nil, deviceError{err}
	}
	return conn, nil
}

// release ends any poll, link or activation, ours or a killed daemon's. Each
// step fails when there is nothing to end, and a real failure shows at the next poll.
func (a *adapter) release() {
	dev := a.device.Index
	_ = a.kernel.StopPoll(dev)
	_ = a.kernel.LinkDown(dev)
	targets, _ := a.kernel.Targets(dev)
	for _, t := range targets {
		_ = a.kernel.DeactivateTarget(dev, t.Index)
	}
}

// handOver gives a link to the host, which answers to the watchdog meanwhile.
func (a *adapter) handOver(ctx context.Context, l link.Link) error {
	a.report(link.Linked, nil)
	a.initiateNext, a.rejoin = l.Info().Initiator, true
	a.host.Alive(a.device.Name, 0)
	defer a.host.Alive(a.device.Name, stuckAfter)
	return a.host.Serve(ctx, l)
}
