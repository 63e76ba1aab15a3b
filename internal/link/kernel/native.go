package kernel

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/deplink"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// llcpBytes are LLCP's magic number and version. We speak no LLCP here, but a
// Linux target that is activated without them refuses every later command.
var llcpBytes = []byte{'F', 'f', 'm', 0x01, 0x01, 0x11}

type rawConn interface {
	dep.Transport
	io.Closer
}

// serveNative runs NFC-DEP itself, with Annex B, to a target that a poll found.
func (a *adapter) serveNative(ctx context.Context, target nfcnl.Target) error {
	conn, err := a.kernel.dialRaw(a.device.Index, target.Index)
	if errors.Is(err, dep.ErrNoRawFrames) {
		return deviceError{fmt.Errorf("%w; use --transport llcp", err)}
	} else if err != nil {
		return deviceError{err}
	}
	defer conn.Close()
	config := dep.InitiatorConfig{Params: dep.Params{Secure: true, General: llcpBytes}}
	rand.Read(config.NFCID3[:])
	if res := target.SensFRes; len(res) > 8 { // 424F is framed alike.
		config.Rate = dep.Rate212F
		copy(config.NFCID3[:], res[1:9])
	}
	initiator, err := dep.Activate(conn, config)
	if err != nil {
		return fmt.Errorf("%w (%w)", link.ErrLost, err)
	}
	defer func() { _ = initiator.Release() }() // Not every target answers.
	if !initiator.Peer().Secure {
		return fmt.Errorf("%w: its ATR_RES has SECt clear; if it is on a Linux driver, use --transport llcp", link.ErrNotPeer)
	}
	return deplink.Serve(ctx, deplink.AsInitiator(a.device.Name, initiator, func() { conn.Close() }), func(l link.Link, framing link.Framing) error {
		return a.handOver(ctx, l, framing)
	})
}
