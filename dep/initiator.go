package dep

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	atrWait = 1250 * time.Millisecond

	// slack is added to the target's response time, for the transport.
	slack = 100 * time.Millisecond

	// An initiator gives up on one PDU after this many lost or damaged frames, or
	// this many timeout extensions.
	maxFaults     = 6
	maxExtensions = 64
)

// InitiatorConfig configures [Activate].
type InitiatorConfig struct {
	Params
	Rate Rate  // at which the target was found
	DID  uint8 // 1 to 14, or zero for none
}

// An Initiator is the side that starts every exchange.
type Initiator struct {
	link
	wait time.Duration // the target's response time
}

// Activate sends ATR_REQ, once, to a target that has been found and selected.
func Activate(t Transport, c InitiatorConfig) (*Initiator, error) {
	if err := c.complete(); err != nil {
		return nil, err
	}
	if c.DID > maxDID || c.Rate > Rate424F {
		return nil, fmt.Errorf("dep: DID must be at most %d, and Rate one of the three", maxDID)
	}
	i := &Initiator{link: link{transport: t, local: c.Params, rate: c.Rate, did: c.DID}}
	f, err := i.send(cmdATR, atr{Params: c.Params, did: c.DID}.encode(false), atrWait)
	if err != nil {
		return nil, err
	}
	a, ok := parseATR(f)
	if !ok || a.did != c.DID {
		return nil, fmt.Errorf("%w: bad ATR_RES", ErrProtocol)
	}
	i.peer, i.wait = a.Params, responseTime(a.wt)
	return i, nil
}

func (i *Initiator) send(c command, body []byte, wait time.Duration) (frame, error) {
	b, err := i.transport.Exchange(frame{command: c, body: body}.encode(i.rate), wait+slack)
	if err != nil {
		return frame{}, err
	}
	f, ok := parseFrame(b, i.rate, true, i.local.FrameLimit)
	if !ok || f.command != c {
		return f, ErrDamaged
	}
	return f, nil
}

// SetRate sends PSL_REQ, which is allowed once, straight after Activate. The
// transport must be a [RateSetter].
func (i *Initiator) SetRate(r Rate) error {
	setter, ok := i.transport.(RateSetter)
	switch {
	case i.err != nil:
		return i.err
	case !ok || r > Rate424F:
		return fmt.Errorf("dep: the transport cannot change to that rate: %w", errors.ErrUnsupported)
	}
	limit := min(i.local.FrameLimit, i.peer.FrameLimit)
	f, err := i.send(cmdPSL, []byte{i.did, byte(r<<3 | r), byte(slices.Index(frameLimits, limit))}, i.wait)
	if err == nil && !bytes.Equal(f.body, []byte{i.did}) {
		err = fmt.Errorf("%w: bad PSL_RES", ErrProtocol)
	}
	if err == nil {
		// The limit lowers only what is sent, since some peers ignore it.
		i.rate, i.peer.FrameLimit = r, limit
		err = setter.SetRate(r)
	}
	return i.fail(err)
}

// Exchange sends a message and returns the target's answer.
func (i *Initiator) Exchange(m Message) (Message, error) {
	if i.err != nil {
		return Message{}, i.err
	}
	if err := i.check(m); err != nil {
		return Message{}, err
	}
	answer, err := i.exchange(m)
	if i.fail(err) != nil {
		return Message{}, err
	}
	return answer, nil
}

func (i *Initiator) exchange(m Message) (answer Message, err error) {
	var p pdu
	for more := true; more; {
		request := i.cut(&m)
		if p, err = i.transact(request); err != nil {
			return answer, err
		}
		if more = request.flag; more && !p.isACK() {
			return answer, fmt.Errorf("%w: it answered before the chain had ended", ErrProtocol)
		}
	}
	for first := true; err == nil; first = false {
		if err = i.gather(&answer, p, first); err != nil || !p.flag {
			break
		}
		p, err = i.transact(pdu{kind: acknowledge, pni: i.pni})
	}
	return answer, err
}

// transact gets the answer to one numbered PDU. A damaged answer is asked for
// again with NACK. After silence, Attention shows that the target is there, and
// the request is repeated.
func (i *Initiator) transact(request pdu) (pdu, error) {
	next, wait := request, i.wait
	for faults, extensions := 0, 0; ; {
		p, err := i.sendPDU(next, wait)
		wait = i.wait
		switch recoverable := errors.Is(err, ErrTimeout) || errors.Is(err, ErrDamaged); {
		case err != nil && (!recoverable || faults == maxFaults):
			return p, err
		case errors.Is(err, ErrDamaged) && !next.isAttention():
			faults, next = faults+1, pdu{kind: acknowledge, flag: true, pni: i.pni}
		case err != nil:
			faults, next = faults+1, pdu{kind: supervisory}
		case p.isAttention() && next.isAttention():
			next = request
		case p.isExtension() && extensions < maxExtensions:
			extensions, next, wait = extensions+1, p, min(wait*time.Duration(p.factor()), responseTime(maxWT))
		case p.kind == supervisory, p.isNACK(), p.pni != i.pni:
			return p, fmt.Errorf("%w: an answer has the wrong type or PNI, or is put off too often", ErrProtocol)
		default:
			i.advance()
			return p, nil
		}
	}
}

func (i *Initiator) sendPDU(request pdu, wait time.Duration) (pdu, error) {
	request.did = i.did
	f, err := i.send(cmdDEP, request.appendTo(nil), wait)
	if err != nil {
		return pdu{}, err
	}
	p, ok := parsePDU(f, i.did)
	if !ok {
		return p, ErrDamaged
	}
	return p, nil
}

// Attention asks, once, whether the target is still there.
func (i *Initiator) Attention() error {
	if i.err != nil {
		return i.err
	}
	p, err := i.sendPDU(pdu{kind: supervisory}, i.wait)
	if err == nil && !p.isAttention() {
		err = fmt.Errorf("%w: Attention was not answered in kind", ErrProtocol)
	}
	return i.fail(err)
}

// Release ends the link with RLS, whether or not the target answers. NFC-SEC
// services end with it (ECMA-385, 9.4), so tell their entity.
func (i *Initiator) Release() error { return i.end(cmdRLS) }

// Deselect is Release with DSL, which leaves the target asleep.
func (i *Initiator) Deselect() error { return i.end(cmdDSL) }

func (i *Initiator) end(c command) error {
	if i.err != nil {
		return i.err
	}
	i.err = ErrReleased
	_, err := i.send(c, i.withDID(), i.wait)
	return err
}
