package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// A medium is two adapters that touch. With fixed roles, the first is the initiator.
type medium struct {
	name    string
	devices [2]uint32
	airRate float64 // in kB/s, or zero if frames cost the same at any length

	// If freshPN533s is set, each subject gets new pn533 readers on that air, since the
	// end of the baseline's link can jam their driver.
	freshPN533s *emu.Air

	strangers      bool      // the daemons are not paired
	oneFrameWrites bool      // the driver cannot send longer ones
	roles          [2]string // of the daemons; empty for auto
}

var nfcsim = medium{name: "nfcsim", devices: [2]uint32{0, 1}}

func (m medium) adapter(i int) string { return fmt.Sprint("nfc", m.devices[i]) }

// cut loses one of nfcsim's frames, and with it the link.
func cut() error { return os.WriteFile("/sys/kernel/debug/nfcsim/nfc0/dropframe", []byte("1"), 0) }

// A netlinkClient drives the two adapters without nfcsecd.
type netlinkClient struct {
	*nfcnl.Client
	medium
	events *nfcnl.Subscription
}

func (m medium) dial() (*netlinkClient, error) {
	client, err := nfcnl.Dial()
	if err != nil {
		return nil, err
	}
	events, err := client.Subscribe()
	if err != nil {
		return nil, errors.Join(err, client.Close())
	}
	return &netlinkClient{client, m, events}, nil
}

func (k *netlinkClient) close() { _, _ = k.events.Close(), k.Close() }

// await returns the next event that matches.
func (k *netlinkClient) await(ctx context.Context, matches func(nfcnl.Event) bool) (nfcnl.Event, error) {
	for {
		if e, err := k.events.Next(ctx); err != nil || matches(e) {
			return e, err
		}
	}
}

func initiatorUp(e nfcnl.Event) bool { return e.Kind == nfcnl.LinkUp && e.Mode == nfcnl.ModeInitiator }

// reset leaves both adapters idle, with the kernel's own link timeout. Each step
// fails when it has nothing to do.
func (k *netlinkClient) reset() {
	for _, dev := range k.devices {
		k.release(dev)
		_, _ = k.PowerOn(dev), k.SetParams(dev, nfcnl.Params{LinkTimeout: 1500 * time.Millisecond})
	}
	time.Sleep(600 * time.Millisecond) // Commands that were under way run out.
}

func (k *netlinkClient) release(dev uint32) {
	_, _ = k.StopPoll(dev), k.LinkDown(dev)
	targets, _ := k.Targets(dev)
	for _, t := range targets {
		_ = k.DeactivateTarget(dev, t.Index)
	}
}

// link polls as a plain program would, and returns the initiator's link-up.
func (k *netlinkClient) link(ctx context.Context, bothRoles bool) (nfcnl.Event, error) {
	const dep, atrTimeout = nfcnl.ProtocolNFCDEP, 1400 * time.Millisecond
	poll := func(dev uint32) error {
		switch {
		case bothRoles:
			return k.StartPoll(dev, dep, dep)
		case dev == k.devices[0]:
			return k.StartPoll(dev, dep, 0)
		}
		return k.StartPoll(dev, 0, dep)
	}
	for err := errors.Join(poll(k.devices[1]), poll(k.devices[0])); ; {
		var e nfcnl.Event
		var targets []nfcnl.Target
		if err == nil {
			e, err = k.await(ctx, func(e nfcnl.Event) bool { return e.Kind == nfcnl.TargetsFound })
		}
		if err == nil {
			targets, err = k.Targets(e.Device)
		}
		if err != nil {
			return e, err
		}
		if len(targets) > 0 {
			_ = k.LinkUp(e.Device, targets[0].Index) // A pn533 refuses if it has raised the link itself.
			ctx, cancel := context.WithTimeout(ctx, atrTimeout)
			up, err := k.await(ctx, initiatorUp)
			if cancel(); err == nil {
				return up, nil
			}
		}
		k.release(k.devices[0])
		k.release(k.devices[1])
		err = errors.Join(poll(k.devices[1]), poll(k.devices[0]))
	}
}

// isInitiator reports whether the first adapter is that of the current link.
func (m medium) isInitiator() (bool, error) {
	k, err := m.dial()
	if err != nil {
		return false, err
	}
	defer k.close()
	d, err := k.Device(m.devices[0])
	return d.Mode == nfcnl.ModeInitiator, err
}
