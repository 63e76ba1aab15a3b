package kernel

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/controller"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcnl"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const (
	// maxPDU fills eight frames.
	maxPDU = controller.OneFramePDU + 7*link.DEPFrame

	lookupTimeout = 3 * time.Second
	writeTimeout  = 5 * time.Second
	drainTimeout  = 500 * time.Millisecond

	// No event says that the peer has looked up our service, so check this often.
	sapCheckPeriod = 2 * time.Millisecond
)

// An llcpLink carries each PDU in one connectionless LLCP frame.
type llcpLink struct {
	conn packetConn
	peer llcp.SAP
	info link.Info
	buf  []byte
}

// serveLinks serves the link that has come up, and any that takes its place. The
// socket stays bound throughout, so the new peer's lookup finds the service.
func (a *adapter) serveLinks(ctx context.Context, events events, conn packetConn, mode nfcnl.Mode) error {
	for {
		l, err := a.lookUp(ctx, events, conn, mode)
		if err == nil {
			err = a.serve(ctx, events, l)
		}
		if !errors.Is(err, errRelinked) {
			return err
		}
		mode = nfcnl.ModeTarget // Only a target is activated unasked.
		if err := discardReceived(conn); err != nil {
			return fmt.Errorf("%w (%w)", link.ErrLost, err)
		}
	}
}

// discardReceived drops what the last link left unread. The new peer can have sent
// nothing yet, since its socket has no address until we look it up.
func discardReceived(conn packetConn) error {
	err := conn.SetReadDeadline(time.Now().Add(sapCheckPeriod))
	for buf := make([]byte, llcp.MaxMIU); err == nil; {
		_, _, err = conn.ReadFrom(buf)
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	return conn.SetReadDeadline(time.Time{})
}

// lookUp finds the peer's service, and waits until the peer has found ours:
// only that gives our socket an address.
func (a *adapter) lookUp(ctx context.Context, events events, conn packetConn, mode nfcnl.Mode) (*llcpLink, error) {
	if err := a.kernel.Lookup(a.device.Index, link.ServiceName); err != nil {
		return nil, fmt.Errorf("%w (%w)", link.ErrLost, err)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, lookupTimeout, link.ErrNoService)
	defer cancel()
	var sap llcp.SAP
	for sap == 0 {
		event, err := events.await(ctx, 0, nfcnl.LookupResult)
		if err != nil {
			return nil, err
		}
		for _, s := range event.Services {
			switch {
			case s.Name != link.ServiceName, s.TimedOut: // A timeout may be an earlier link's.
			case s.SAP == 0:
				return nil, link.ErrNoService
			default:
				sap = llcp.SAP(s.SAP)
			}
		}
	}
	for _, ok := conn.LocalSAP(); !ok; _, ok = conn.LocalSAP() {
		if _, err := events.await(ctx, sapCheckPeriod); errors.Is(err, link.ErrNoService) {
			return nil, link.ErrNoLookup
		} else if !errors.Is(err, errNoEvent) {
			return nil, err
		}
	}
	miu, err := conn.RemoteMIU()
	if err != nil {
		return nil, fmt.Errorf("%w (%w)", link.ErrLost, err)
	}
	if a.controller.MIU > 0 {
		miu = min(miu, a.controller.MIU)
	}
	initiator := mode == nfcnl.ModeInitiator
	unsendable := a.poller.unsendable(initiator)
	miu = unsendable.Limit(miu)
	return &llcpLink{conn: conn, peer: sap, buf: make([]byte, nfcsec.DefaultMaxPDU), info: link.Info{
		Adapter: a.device.Name, Initiator: initiator, FramePDU: min(miu, controller.OneFramePDU), MaxPDU: min(miu, maxPDU),
		FrameSize: link.DEPFrame, ChainsFrames: a.controller.ChainsFrames, Unsendable: unsendable,
	}}, nil
}

// serve gives the link to the host, then lets its last PDU leave.
func (a *adapter) serve(ctx context.Context, events events, l *llcpLink) error {
	watching, stop := context.WithCancel(context.WithoutCancel(ctx))
	ctx, interrupt := context.WithCancelCause(ctx)
	defer interrupt(nil)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		// LinkDown closes the socket by itself, after what it has received.
		// Some drivers end a target's link without doing so.
		event, err := events.await(watching, 0)
		for errors.Is(err, nfcnl.ErrOverflow) { // If the link's end was among the lost events, the peer's silence shows it.
			event, err = events.await(watching, 0)
		}
		if event.Kind == nfcnl.TargetModeDeactivated {
			l.conn.Close()
		} else if errors.Is(err, errRelinked) {
			interrupt(err)
		}
	})
	defer watcher.Wait()
	defer stop()
	err := a.handOver(ctx, l, link.LLCP)
	if errors.Is(err, errRelinked) {
		return err
	}
	draining, cancel := context.WithTimeout(watching, drainTimeout)
	defer cancel()
	_ = l.conn.Drain(draining) // If our TMN does not leave, the peer notices the end by a timeout.
	return err
}

func (l *llcpLink) Info() link.Info { return l.info }

func (l *llcpLink) ReadPDU() ([]byte, error) {
	for {
		n, from, err := l.conn.ReadFrom(l.buf)
		if err != nil {
			return nil, err
		}
		if from == l.peer { // Other programs on the peer can write to us too.
			return bytes.Clone(l.buf[:n]), nil
		}
	}
}

func (l *llcpLink) WritePDU(pdu []byte) error {
	if err := l.conn.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return err
	}
	return l.conn.WriteTo(pdu, l.peer)
}

func (l *llcpLink) Interrupt() { _ = l.conn.SetReadDeadline(time.Unix(1, 0)) }
