package dep

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"time"
)

const (
	defaultWT       = 10
	defaultPatience = 5 * time.Second
)

// TargetConfig configures [Accept].
type TargetConfig struct {
	Params

	// WT, from 1 to 14, promises each answer within 302 µs doubled that many
	// times. Zero means 10, which is 309 ms.
	WT uint8

	// Patience bounds the wait for each PDU that moves the link on. Zero means 5 s.
	Patience time.Duration
}

// A Target is the side that answers.
type Target struct {
	link
	patience time.Duration
	last     []byte // the last numbered frame sent
	extended bool   // that frame followed a timeout extension
	granted  bool   // the next one will
}

// Accept waits for ATR_REQ, answers it and any PSL_REQ, and returns the
// initiator's first message.
func Accept(t Transport, c TargetConfig) (*Target, Message, error) {
	if err := c.complete(); err != nil {
		return nil, Message{}, err
	}
	if c.WT > maxWT {
		return nil, Message{}, fmt.Errorf("dep: WT must be at most %d", maxWT)
	}
	tg := &Target{link: link{transport: t, local: c.Params}, patience: cmp.Or(c.Patience, defaultPatience)}
	if err := tg.awaitATR(); err != nil {
		return nil, Message{}, err
	}
	p, err := tg.await(tg.response(cmdATR, atr{c.Params, tg.did, cmp.Or(c.WT, defaultWT)}.encode(true)), false)
	var first Message
	if err == nil {
		first, err = tg.receive(p)
	}
	if err != nil {
		return nil, Message{}, err
	}
	return tg, first, nil
}

func (t *Target) awaitATR() error {
	for deadline := time.Now().Add(t.patience); ; {
		b, err := t.listen(nil, deadline)
		if err != nil {
			return err
		}
		if t.rate = Rate212F; bytes.HasPrefix(b, []byte{startByte}) { // No ATR_REQ is that long.
			t.rate = Rate106A
		}
		if f, ok := parseFrame(b, t.rate, false, atrLimit); ok {
			if a, ok := parseATR(f); ok {
				t.peer, t.did = a.Params, a.did
				return nil
			}
		}
	}
}

// listen returns nil for a damaged frame.
func (t *Target) listen(send []byte, deadline time.Time) ([]byte, error) {
	wait := time.Until(deadline)
	if wait <= 0 {
		return nil, ErrTimeout
	}
	b, err := t.transport.Exchange(send, wait)
	if errors.Is(err, ErrDamaged) {
		return nil, nil
	}
	return b, err
}

func (t *Target) response(c command, body []byte) []byte { return frame{true, c, body}.encode(t.rate) }

func (t *Target) encode(p pdu) []byte {
	p.did = t.did
	return t.response(cmdDEP, p.appendTo(nil))
}

// await sends a frame, and serves recovery and housekeeping until the next
// numbered PDU arrives or, if that frame asks for more time, until it is granted.
// An erroneous PDU gets no answer and changes nothing (B.4).
func (t *Target) await(sent []byte, extending bool) (pdu, error) {
	for send, deadline := sent, time.Now().Add(t.patience); ; {
		b, err := t.listen(send, deadline)
		if err != nil {
			return pdu{}, err
		}
		send = nil
		f, ok := parseFrame(b, t.rate, false, t.local.FrameLimit)
		if ok && f.command != cmdDEP {
			if err := t.manage(f, t.last == nil && !extending); err != nil {
				return pdu{}, err
			}
			continue
		}
		p, valid := parsePDU(f, t.did)
		switch {
		case !ok || !valid:
		case p.isAttention():
			send = t.encode(p)
		case p.isExtension():
			if extending {
				return p, nil
			}
			if t.extended { // The initiator missed the answer that followed its grant.
				send = t.last
			}
		case p.pni == t.pni && extending: // The initiator missed our request for more time.
			send = sent
		case p.pni == t.pni && !p.isNACK():
			return p, nil
		case (p.pni+1)&pniMask == t.pni:
			send = t.last
		}
	}
}

// manage handles the commands other than DEP_REQ.
func (t *Target) manage(f frame, fresh bool) error {
	if (f.command == cmdDSL || f.command == cmdRLS) && bytes.Equal(f.body, t.withDID()) {
		_, _ = t.transport.Exchange(t.response(f.command, f.body), 0) // The link ends even if this answer is lost.
		return ErrReleased
	}
	if f.command != cmdPSL || !fresh || len(f.body) != 3 || f.body[0] != t.did {
		return nil
	}
	setter, ok := t.transport.(RateSetter)
	rate, limit := Rate(f.body[1]&7), frameLimits[f.body[2]&3]
	if !ok || rate > Rate424F || f.body[1] != byte(rate<<3|rate) { // The two directions must be alike.
		return nil
	}
	_, _ = t.transport.Exchange(t.response(cmdPSL, f.body[:1]), 0)  // A failure shows at the next frame.
	t.rate, t.peer.FrameLimit = rate, min(limit, t.peer.FrameLimit) // See Initiator.SetRate.
	return setter.SetRate(rate)
}

// answer sends a numbered PDU and returns the next.
func (t *Target) answer(p pdu) (pdu, error) {
	t.last, t.extended, t.granted = t.encode(p), t.granted, false
	t.advance()
	return t.await(t.last, false)
}

// receive completes the chain that p starts.
func (t *Target) receive(p pdu) (m Message, err error) {
	for first := true; err == nil; first = false {
		if err = t.gather(&m, p, first); err != nil || !p.flag {
			break
		}
		p, err = t.answer(pdu{kind: acknowledge, pni: t.pni})
	}
	return m, err
}

// Exchange answers the initiator's last message, and returns its next. After DSL
// or RLS it returns [ErrReleased]. NFC-SEC services end then (ECMA-385, 9.4).
func (t *Target) Exchange(answer Message) (Message, error) {
	if t.err != nil {
		return Message{}, t.err
	}
	if err := t.check(answer); err != nil {
		return Message{}, err
	}
	next, err := t.exchange(answer)
	if t.fail(err) != nil {
		return Message{}, err
	}
	return next, nil
}

func (t *Target) exchange(m Message) (Message, error) {
	for {
		part := t.cut(&m)
		switch p, err := t.answer(part); {
		case err != nil:
			return Message{}, err
		case !part.flag:
			return t.receive(p)
		case !p.isACK():
			return Message{}, fmt.Errorf("%w: it sent data before our chain had ended", ErrProtocol)
		}
	}
}

// Extend asks for factor response times, from 1 to 59, in which to answer.
func (t *Target) Extend(factor int) error {
	if t.err != nil {
		return t.err
	}
	if factor < 1 || factor > maxExtension {
		return fmt.Errorf("dep: the factor must be from 1 to %d", maxExtension)
	}
	_, err := t.await(t.encode(pdu{kind: supervisory, flag: true, data: []byte{byte(factor)}}), true)
	t.granted = true
	return t.fail(err)
}
