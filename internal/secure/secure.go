// Package secure runs NFC-SEC on one link. It gives the protocol machine its
// I/O and its clock, keeps an SCH up, and carries another layer's packets in it.
package secure

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

const (
	handshakeTimeout = 4 * time.Second
	minRetry         = 50 * time.Millisecond
	maxRetry         = 8 * time.Second

	// A target gives up a link on which no SCH is confirmed for this long.
	idleTimeout = 30 * time.Second

	// The loop turns at least this often, to show that it can.
	maxWait = 10 * time.Second

	// An SCH that lasted this long clears the back-off.
	steadyAfter = 2 * time.Second

	// In lock step, a side with nothing to say holds its turn for busyHold if
	// data is moving, so that its application can answer, and else for idleHold.
	busyHold = 2 * time.Millisecond
	idleHold = 50 * time.Millisecond
)

var (
	// ErrSilent ends a link that is up but has no live program behind it.
	ErrSilent = errors.New("the peer stopped answering")

	// ErrDone is how a Protocol ends an SCH that has served its purpose.
	ErrDone = errors.New("the channel was closed on this side")
)

// SCH describes a confirmed SCH.
type SCH struct {
	nfcsec.Info
	Adapter string
	Sender  bool // this side invoked it
	Secrets *Secrets

	// FrameData and MaxData are link.Info's sizes, less NFC-SEC's overhead.
	FrameData, MaxData int

	// Unsendable are the lengths that a packet must not have; see link.Info.
	Unsendable link.Lengths
}

// Fill returns the most data that fits in n of the link's frames.
func (s SCH) Fill(n int) int { return min(s.FrameData+(n-1)*link.FrameSize, s.MaxData) }

// A Protocol is what runs inside one SCH. The carrier calls it from one
// goroutine. An error from Receive or Next ends the SCH; [ErrSilent] ends the
// link as well.
type Protocol interface {
	Receive(now time.Time, packet []byte) error

	// Next returns a packet to send, or nil. With flush, the turn is about to
	// pass, so nothing should be held back.
	Next(now time.Time, flush bool) ([]byte, error)

	// Next is tried after each Receive, at Deadline unless that is zero, and
	// when Wake delivers.
	Deadline() time.Time
	Wake() <-chan struct{}

	// While Full is true, the link is not read.
	Full() bool

	// Close is the last call. The reason is never nil.
	Close(reason error)
}

// Config says what to run on a link.
type Config struct {
	// Suites are all accepted, and the first is offered.
	Suites []nfcsec.Suite

	// Foreign says that the peer need not be nfcsecd. It may then hold its turn
	// for any time, and a TMN is its only way to close a channel.
	Foreign bool

	// Start is called for each SCH, once it is confirmed.
	Start func(SCH) Protocol

	// Alive, if set, is promised another call within the given time.
	Alive func(within time.Duration)

	// Failed hears why an SCH failed, or did not start, on a link that is still up.
	Failed func(error)
}

type carrier struct {
	Config
	link   link.Info
	entity *nfcsec.Entity
	pipe   *pipe

	flood    floodGauge
	retry    backoff.Delay
	deadline time.Time // without a confirmed SCH: when to invoke one or give up

	protocol Protocol  // nil without a confirmed SCH
	since    time.Time // when the SCH was confirmed
	heard    time.Time // when its last ENC arrived
	passAt   time.Time // in lock step, when to pass the turn with nothing to say
	busy     bool      // in lock step, the last packet sent was not empty

	answeredAt time.Time // when the last PDU arrived

	secrets    *Secrets // nil without a confirmed SCH
	invocation *invocation
}

// Run serves l until it fails or ctx ends, and returns the reason.
func Run(ctx context.Context, l link.Link, config Config) error {
	c := &carrier{Config: config, link: l.Info(), retry: backoff.Delay{Min: minRetry, Max: maxRetry}}
	var err error
	if c.entity, err = nfcsec.NewEntity(nfcsec.Config{
		Suites: c.Suites, MaxPDU: c.link.MaxPDU, LockStep: c.link.Turns, LocalID: c.link.LocalID, PeerID: c.link.PeerID,
	}); err != nil {
		return err
	}
	c.deadline = time.Now()
	if !c.link.Initiator {
		c.deadline = c.deadline.Add(idleTimeout)
	}
	c.pipe = startPipe(l)
	err = c.loop(ctx)
	if !errors.Is(err, link.ErrLost) {
		c.pipe.queue(c.entity.Terminate(nfcsec.SCH).PDU)
	}
	c.entity.LinkDown()
	if c.protocol != nil {
		c.protocol.Close(err)
		c.closeSecrets()
	}
	c.pipe.stop()
	return err
}

func (c *carrier) loop(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		if err := c.advance(time.Now()); err != nil {
			return err
		}
		c.poll(time.Now())
		if c.Alive != nil {
			c.Alive(3 * maxWait)
		}
		timer.Reset(time.Until(c.nextDeadline()))
		var wake <-chan struct{}
		reader := c.pipe.reader()
		if c.protocol != nil {
			if wake = c.protocol.Wake(); c.protocol.Full() {
				reader = nil
			}
		}
		writer, pdu := c.pipe.pending()
		select {
		case writer <- pdu:
			c.pipe.taken()
		case pdu := <-reader:
			c.handle(time.Now(), pdu)
		case answer := <-c.secretRequests():
			c.invokeSecret(time.Now(), answer)
		case err := <-c.pipe.failed:
			if errors.Is(err, os.ErrDeadlineExceeded) {
				return fmt.Errorf("%w, and takes no PDU", ErrSilent)
			}
			return fmt.Errorf("%w (%w)", link.ErrLost, err)
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-wake:
		case <-timer.C:
		}
	}
}

// advance does whatever is due.
func (c *carrier) advance(now time.Time) error {
	if c.flood.overflows(now) {
		return errFlood
	}
	if c.invocation != nil && !now.Before(c.invocation.deadline) {
		c.abandonSecret(errSlowSecret)
	}
	switch {
	case c.protocol != nil:
		return c.send(now)
	case now.Before(c.deadline):
		return nil
	case !c.link.Initiator || c.entity.State(nfcsec.SCH) != nfcsec.Idle:
		return fmt.Errorf("%w before a secure channel was set up", ErrSilent)
	}
	c.deadline = now.Add(handshakeTimeout)
	out := c.entity.Invoke(nfcsec.SCH, c.Suites[0].PID())
	c.pipe.queue(out.PDU)
	return out.Err
}

func (c *carrier) handle(now time.Time, pdu []byte) {
	c.pipe.received++
	if c.answeredAt = now; c.link.Turns && len(pdu) == 0 {
		c.passed(now)
		return
	}
	before := c.entity.State(nfcsec.SCH)
	out := c.entity.Receive(pdu)
	c.pipe.queue(out.PDU)
	if p, _ := nfcsec.ParsePDU(pdu); out.Confirm == nfcsec.Error || p.Type == nfcsec.TypeActReq {
		c.flood.charge(now)
	}
	if out.Service != nfcsec.SCH {
		c.handleSSE(out)
		return
	}
	_, refused := errors.AsType[*nfcsec.SuiteError](out.Err)
	switch {
	case out.Confirm == nfcsec.Established:
		c.start(now, before == nfcsec.EstablishedSender)
	case out.Confirm == nfcsec.DataAvailable:
		c.deliver(now, c.entity.RetrieveData().Data)
	case out.Err != nil && (before != nfcsec.Idle || refused): // The rest are echoes of an earlier failure.
		c.ended(now, c.explain(out.Err, before))
	}
}

func (c *carrier) start(now time.Time, sender bool) {
	maxData := c.entity.MaxData()
	c.since, c.heard, c.passAt, c.secrets = now, now, now, newSecrets()
	c.protocol = c.Start(SCH{
		Info: c.entity.Info(nfcsec.SCH), Adapter: c.link.Adapter, Sender: sender, Secrets: c.secrets,
		FrameData: maxData - (c.link.MaxPDU - c.link.FramePDU), MaxData: maxData,
		Unsendable: c.link.Unsendable.Less(c.link.MaxPDU - maxData),
	})
}

// terminate ends the SCH from this side.
func (c *carrier) terminate(now time.Time, reason error) {
	c.pipe.queue(c.entity.Terminate(nfcsec.SCH).PDU)
	c.ended(now, reason)
}

// ended handles an SCH that fell to Idle, and plans the next.
func (c *carrier) ended(now time.Time, reason error) {
	closed := errors.Is(reason, ErrDone) || errors.Is(reason, nfcsec.ErrTerminated)
	if c.protocol != nil {
		c.protocol.Close(reason)
		c.protocol = nil
		c.closeSecrets()
		if now.Sub(c.since) >= steadyAfter || closed && c.Foreign {
			c.retry.Reset()
		}
	}
	if !closed {
		c.Failed(reason)
	}
	c.deadline = now.Add(idleTimeout)
	if c.link.Initiator {
		c.deadline = now.Add(c.retry.Next())
	}
}
