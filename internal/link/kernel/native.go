package kernel

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	// nativePDU fills four frames. In lock step a longer one would be faster, but
	// at 1 kB/s two must cross before the peer counts as silent.
	nativePDU = 4 * link.FrameSize

	// releaseTime is how long a link that is ending may take to send its TMN and RLS.
	releaseTime = 1500 * time.Millisecond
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
		return fmt.Errorf("%w: its ATR_RES has SECt clear; if it runs Linux, use --transport llcp", errNotPeer)
	}
	l := &nativeLink{initiator: initiator, answers: make(chan []byte, 1), stopped: make(chan struct{}), info: link.Info{
		Adapter: a.device.Name, Initiator: true, FramePDU: nativePDU, MaxPDU: nativePDU,
		Turns: true, LocalID: config.NFCID3, PeerID: initiator.Peer().NFCID3,
	}}
	l.interrupt = sync.OnceFunc(func() {
		close(l.stopped)
		time.AfterFunc(releaseTime, func() { conn.Close() })
	})
	return a.handOver(ctx, l)
}

// A nativeLink carries each PDU in one chain of Protected PDUs.
type nativeLink struct {
	initiator *dep.Initiator
	info      link.Info
	answers   chan []byte
	stopped   chan struct{}
	interrupt func()
}

func (l *nativeLink) Info() link.Info { return l.info }
func (l *nativeLink) Interrupt()      { l.interrupt() }

func (l *nativeLink) WritePDU(pdu []byte) error {
	answer, err := l.initiator.Exchange(dep.Message{Protected: len(pdu) > 0, Data: pdu})
	if err != nil {
		return err
	}
	if answer.Protected == (len(answer.Data) == 0) {
		return errors.New("the target sent unprotected data, or an empty Protected PDU")
	}
	select {
	case l.answers <- answer.Data:
	case <-l.stopped:
	}
	return nil
}

func (l *nativeLink) ReadPDU() ([]byte, error) {
	select {
	case pdu := <-l.answers:
		return pdu, nil
	case <-l.stopped:
		return nil, net.ErrClosed
	}
}
