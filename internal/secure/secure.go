// Package secure runs NFC-SEC on one link. It gives the protocol machine its I/O
// and its clock, keeps a secure channel (SCH) up, and carries the packets of a
// [Protocol] in it. Start with [Run].
package secure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// maxWait is the longest that the loop sleeps, so that it can show the watchdog
// that it still runs.
const maxWait = 10 * time.Second

// Config says what to run on a link.
type Config struct {
	// Suites are all accepted, and the first is offered.
	Suites []nfcsec.Suite

	// Plain says that the peer need not be nfcsecd. It may then keep its turn for
	// any time, and a TMN is its only way to close a channel.
	Plain bool

	// Open is called as each handshake of an SCH begins.
	Open func() Opening

	// Alive, if set, is called again within the time that it is given.
	Alive func(within time.Duration)

	// Failed is told why an SCH failed, or did not start, on a link that is still up.
	Failed func(error)
}

// An endpoint is this side of NFC-SEC on one link. One goroutine owns it.
type endpoint struct {
	Config
	link   link.Info
	entity *nfcsec.Entity
	pipe   *pipe
	turns  turns
	flood  floodGauge

	// These apply while there is no confirmed SCH.
	retry    backoff.Delay
	deadline time.Time  // when to invoke an SCH, or give up waiting for one
	opening  *handshake // nil unless one is under way

	// These apply while there is one. Otherwise the pointers are nil.
	protocol    Protocol
	confirmedAt time.Time
	secrets     *Secrets
	invocation  *invocation // also nil unless this side is invoking an SSE
}

// Run serves l until it fails or ctx ends, and returns the reason.
func Run(ctx context.Context, l link.Link, config Config) error {
	info := l.Info()
	e := &endpoint{
		Config: config, link: info,
		turns: turns{asksTarget: info.Polled && info.Initiator, answersInitiator: info.Polled && !info.Initiator, plain: config.Plain},
		retry: backoff.Delay{Min: minRetry, Max: maxRetry},
	}
	entity, err := nfcsec.NewEntity(nfcsec.Config{
		Suites: config.Suites, MaxPDU: info.MaxPDU, LockStep: info.Polled, LocalID: info.LocalID, PeerID: info.PeerID, Notes: e,
	})
	if err != nil {
		return err
	}
	e.entity, e.pipe = entity, startPipe(l)
	e.planSCH(time.Now(), 0)
	err = e.loop(ctx)
	e.close(err)
	return err
}

func (e *endpoint) close(reason error) {
	if !errors.Is(reason, link.ErrLost) {
		e.pipe.queue(e.entity.Terminate(nfcsec.SCH).PDU)
	}
	e.entity.LinkDown()
	e.interruptHandshake()
	if e.protocol != nil {
		e.protocol.Close(reason)
		e.closeSecrets()
	}
	e.pipe.stop()
}

func (e *endpoint) loop(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		deadline, err := e.advance(time.Now())
		if err != nil {
			return err
		}
		if e.Alive != nil {
			e.Alive(3 * maxWait)
		}
		timer.Reset(time.Until(deadline))
		if err := e.awaitEvent(ctx, timer.C); err != nil {
			return err
		}
	}
}

// advance does whatever is due, and returns when it must next be called.
func (e *endpoint) advance(now time.Time) (deadline time.Time, err error) {
	if e.flood.overflows(now) {
		return deadline, errFlood
	}
	deadline = earliest(now.Add(maxWait), e.expireSecret(now))
	if err := e.setUpSCH(now); err != nil {
		return deadline, err
	}
	turnDeadline, err := e.takeTurn(now)
	if e.protocol == nil {
		deadline = earliest(deadline, e.deadline)
	}
	return earliest(deadline, turnDeadline), err
}

// awaitEvent waits for one event and handles it.
func (e *endpoint) awaitEvent(ctx context.Context, timeout <-chan time.Time) error {
	var wake <-chan struct{}
	reader := e.pipe.reader()
	if e.protocol != nil {
		wake = e.protocol.Wake()
		if e.protocol.Full() {
			reader = nil
		}
	}
	writer, pdu := e.pipe.pending()
	select {
	case writer <- pdu:
		e.pipe.taken()
	case pdu := <-reader:
		e.pipe.received++
		e.receive(time.Now(), pdu)
	case answer := <-e.secretRequests():
		e.invokeSecret(time.Now(), answer)
	case err := <-e.pipe.failed:
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return fmt.Errorf("%w, and takes no PDU", ErrSilent)
		}
		if errors.Is(err, io.EOF) || errors.As(err, new(*net.OpError)) { // These say no more than that the peer has gone.
			return fmt.Errorf("%w%.0w", link.ErrLost, err)
		}
		return fmt.Errorf("%w (%w)", link.ErrLost, err)
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-wake:
	case <-timeout:
	}
	return nil
}

// takeTurn sends what the turn-taking rules allow, and returns its next deadline.
func (e *endpoint) takeTurn(now time.Time) (time.Time, error) {
	action, deadline := e.turns.next(now, e.pipe.state())
	switch action {
	case wait:
		return deadline, nil
	case dropLink:
		return deadline, ErrSilent
	case sendEmpty:
		e.pipe.queue([]byte{})
		return deadline, nil
	}
	packet, err := e.protocol.Next(now, action == mustSeal)
	switch {
	case errors.Is(err, ErrSilent):
		return deadline, err
	case err != nil:
		e.terminate(now, err)
	case packet == nil && action == offerSeal:
		return earliest(deadline, e.protocol.Deadline()), nil
	default:
		e.seal(now, packet)
	}
	_, deadline = e.turns.next(now, e.pipe.state())
	return deadline, nil
}

func (e *endpoint) seal(now time.Time, packet []byte) {
	out := e.entity.SendData(packet)
	e.pipe.queue(out.PDU)
	e.turns.sealed(len(packet) > 0)
	if out.Err != nil {
		e.terminate(now, out.Err)
	}
}

// receive handles one frame from the link.
func (e *endpoint) receive(now time.Time, pdu []byte) {
	e.turns.received(now)
	if e.link.Polled && len(pdu) == 0 {
		if e.turns.emptyFrame(now, e.pipe.state()) {
			e.entity.PeerPassed()
		}
		return
	}
	before := e.entity.State(nfcsec.SCH)
	e.nameHandshake(pdu)
	out := e.entity.Receive(pdu)
	e.pipe.queue(out.PDU)
	if p, _ := nfcsec.ParsePDU(pdu); out.Confirm == nfcsec.Error || p.Type == nfcsec.TypeActReq {
		e.flood.charge(now)
	}
	_, suiteRefused := errors.AsType[*nfcsec.SuiteError](out.Err)
	switch {
	case out.Service == nfcsec.SSE:
		e.handleSSE(out)
	case before == nfcsec.Idle && e.entity.State(nfcsec.SCH) != nfcsec.Idle:
		e.beginHandshake(false)
		if e.nameHandshake(out.PDU); e.mayInvoke() { // The peer was the first to invoke.
			e.deadline = now.Add(handshakeTimeout)
		}
	case out.Confirm == nfcsec.Established:
		e.confirmed()
	case out.Confirm == nfcsec.DataAvailable:
		e.deliver(now, e.entity.RetrieveData().Data)
	// Other errors in Idle come from PDUs of an SCH whose end was already reported.
	case out.Err != nil && (before != nfcsec.Idle || suiteRefused):
		e.ended(now, e.explain(out.Err, before))
	}
}

func (e *endpoint) deliver(now time.Time, packet []byte) {
	e.turns.opened(now, len(packet) > 0)
	switch err := e.protocol.Receive(now, packet); {
	case err != nil:
		e.terminate(now, err)
	case e.protocol.ExpectsReply():
		e.turns.hold(now, ReplyHold)
	case len(packet) > e.entity.MaxData()*9/10: // The packet is about full, so the peer has more to send.
		e.turns.hold(now, 0)
	}
}
