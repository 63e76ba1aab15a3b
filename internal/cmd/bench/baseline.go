package main

import (
	"context"
	"errors"

	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const baselineService = "urn:nfc:xsn:nfcsec.org:baseline"

// bestWriteSize tries the writes that fill one, two, four and eight DEP frames.
func bestWriteSize(ctx context.Context) (best int, err error) {
	err = withBaseline(ctx, func(p pair) error {
		fastest := 0.0
		for _, size := range []int{248, 499, 1001, 2005} {
			rate, err := oneWay(p.initiator, p.target, bulk, size)
			if err != nil {
				return err
			}
			if rate > fastest {
				best, fastest = size, rate
			}
		}
		return nil
	})
	return best, err
}

// withBaseline measures a plain LLCP stream, with no daemon running.
func withBaseline(ctx context.Context, measure func(pair) error) error {
	client, err := nfcnl.Dial()
	if err != nil {
		return err
	}
	defer client.Close()
	events, err := client.Subscribe()
	if err != nil {
		return err
	}
	defer events.Close()
	defer func() { _, _ = client.LinkDown(0), client.LinkDown(1) }()
	_, _ = client.PowerOn(0), client.PowerOn(1) // They may be on already.
	l, err := llcp.Listen(1, baselineService)
	if err != nil {
		return err
	}
	defer l.Close()
	if err := errors.Join(client.StartPoll(1, 0, nfcnl.ProtocolNFCDEP), client.StartPoll(0, nfcnl.ProtocolNFCDEP, 0)); err != nil {
		return err
	}
	up, err := awaitLink(ctx, client, events)
	if err != nil {
		return err
	}
	initiator, err := llcp.Dial(ctx, 0, up.Target, baselineService)
	if err != nil {
		return err
	}
	defer initiator.Close()
	target, err := l.Accept(ctx)
	if err != nil {
		return err
	}
	defer target.Close()
	return measure(pair{initiator, target})
}

// awaitLink activates what a poll finds, and returns the initiator's link-up.
func awaitLink(ctx context.Context, client *nfcnl.Client, events *nfcnl.Subscription) (nfcnl.Event, error) {
	for {
		e, err := events.Next(ctx)
		if err != nil || e.Kind == nfcnl.LinkUp && e.Mode == nfcnl.ModeInitiator {
			return e, err
		}
		if e.Kind != nfcnl.TargetsFound {
			continue
		}
		targets, err := client.Targets(e.Device)
		if err == nil && len(targets) > 0 {
			err = client.LinkUp(e.Device, targets[0].Index)
		}
		if err != nil {
			return e, err
		}
	}
}
