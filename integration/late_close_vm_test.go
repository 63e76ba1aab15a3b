//go:build vm

package integration

import (
	"context"
	"errors"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// testLateClose has another program close an LLCP stream that it accepted on an earlier link.
// The kernel then frees that stream's address, which by now is the daemon's.
func testLateClose(t *testing.T) {
	stale := acceptOnOwnLink(newWorld(t))
	w := fixedRoles(t)
	client, server := w.open(w.a, w.b, "survives")
	w.must(stale.Close())
	w.must(testrig.Both(client, server, 1, 10_000))
}

// acceptOnOwnLink links nfc0 to nfc1 with no daemon, accepts a stream on nfc1, and ends the link.
func acceptOnOwnLink(w *world) *llcp.Conn {
	client, err := nfcnl.Dial()
	w.must(err)
	defer client.Close()
	for dev := range uint32(2) {
		_ = client.PowerOn(dev) // It may be on already.
	}
	// Now and then nfcsim loses a link's first frame.
	for range 3 {
		var accepted *llcp.Conn
		accepted, err = linkAndAccept(w.ctx, client)
		_, _ = client.LinkDown(0), client.LinkDown(1) // The link may be down already.
		if err == nil {
			return accepted
		}
	}
	w.Fatal(err)
	return nil
}

func linkAndAccept(ctx context.Context, client *nfcnl.Client) (*llcp.Conn, error) {
	const service = "urn:nfc:xsn:nfcsec.org:other"
	events, err := client.Subscribe()
	if err != nil {
		return nil, err
	}
	defer events.Close()
	await := func(kind nfcnl.EventKind) error {
		for {
			if e, err := events.Next(ctx); err != nil || e.Kind == kind && e.Device == 0 {
				return err
			}
		}
	}
	listener, err := llcp.Listen(1, service)
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	if err := errors.Join(client.StartPoll(1, 0, nfcnl.ProtocolNFCDEP), client.StartPoll(0, nfcnl.ProtocolNFCDEP, 0)); err != nil {
		return nil, err
	}
	if err := await(nfcnl.TargetsFound); err != nil {
		return nil, err
	}
	targets, err := client.Targets(0)
	if err != nil {
		return nil, err
	}
	if err := client.LinkUp(0, targets[0].Index); err != nil {
		return nil, err
	}
	if err := await(nfcnl.LinkUp); err != nil {
		return nil, err
	}
	dialed, err := llcp.Dial(ctx, 0, targets[0].Index, service)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { dialed.Close() })
	return listener.Accept(ctx)
}
