package pn532

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// A targetRadio is the dep.RateSetter of a target, for one link.
type targetRadio struct {
	ctx  context.Context
	chip *chip
	rate dep.Rate

	atrReq        []byte // until dep has read it
	pslRes        []byte // held back for SetRate
	chipAddsStart bool   // as it may until the first DEP_REQ
	attentions    int    // how often the initiator has had no answer

	peerHasSEC, rateChanged bool
	heardSince              int // frames since the rate changed
}

func newTargetRadio(ctx context.Context, c *chip, a activation) *targetRadio {
	const ppInATRReq, secBit = 16, 0x80
	r := &targetRadio{ctx: ctx, chip: c, rate: a.rate, chipAddsStart: a.addsStartByte, peerHasSEC: len(a.atrReq) > ppInATRReq && a.atrReq[ppInATRReq]&secBit != 0}
	r.atrReq = a.atrReq
	if a.rate == dep.Rate106A {
		r.atrReq = append([]byte{startByte}, a.atrReq...)
	}
	return r
}

// shouldHaveInitiated reports whether the link has failed in a way that this side could
// avoid as initiator. The peer may be too quick for this host, or have moved to a rate at which
// it cannot be heard. A peer with the SEC bit is no kernel, and lowers the rate by itself.
func (r *targetRadio) shouldHaveInitiated() bool {
	const manyAttentions = 2
	return r.attentions >= manyAttentions || r.rateChanged && !r.peerHasSEC && r.heardSince < trialAnswers
}

// fromChip and toChip convert between the chip's frames and package dep's, which always
// have the start byte at 106A.
func (r *targetRadio) fromChip(frame []byte) []byte {
	if r.chipAddsStart && r.rate == dep.Rate106A {
		return append([]byte{startByte}, frame...)
	}
	return frame
}

func (r *targetRadio) toChip(frame []byte) []byte {
	if r.chipAddsStart && r.rate == dep.Rate106A {
		return frame[1:]
	}
	return frame
}

// isCommand reports whether a frame of package dep starts so after its length.
func (r *targetRadio) isCommand(frame []byte, command ...byte) bool {
	at := 1
	if r.rate == dep.Rate106A {
		at++
	}
	return len(frame) > at && bytes.HasPrefix(frame[at:], command)
}

func (r *targetRadio) Exchange(frame []byte, wait time.Duration) ([]byte, error) {
	if request := r.atrReq; request != nil {
		r.atrReq = nil
		return request, nil
	}
	if r.isCommand(frame, 0xd5, 0x05) { // PSL_RES
		r.pslRes = slices.Clone(frame)
		return nil, nil
	}
	if err := r.send(frame); err != nil || wait == 0 {
		return nil, err
	}
	request, err := radioResult(r.chip.command(r.ctx, wait, cmdTgGetInitiatorCommand))
	if err != nil {
		return nil, err
	}
	request = r.fromChip(request)
	r.heardSince++
	if r.isCommand(request, 0xd4, 0x06, 0x80) { // Attention
		r.attentions++
	}
	if r.chipAddsStart && r.isCommand(request, 0xd4, 0x06) { // DEP_REQ
		r.chipAddsStart = false
		err = r.chip.set(r.ctx, setting{regMode, modeAtReset})
	}
	return request, err
}

// send does not report a frame that failed to leave, since the initiator asks again.
func (r *targetRadio) send(frame []byte) error {
	if frame == nil {
		return nil
	}
	_, err := radioResult(r.chip.command(r.ctx, commandTime, cmdTgResponseToInitiator, r.toChip(frame)...))
	if errors.Is(err, dep.ErrTimeout) || errors.Is(err, dep.ErrDamaged) {
		return nil
	}
	return err
}

// SetRate sends PSL_RES. The receiver must have the new rate before that, since the
// next request follows at once, and the transmitter only after it.
func (r *targetRadio) SetRate(rate dep.Rate) error {
	if err := r.chip.set(r.ctx, setting{regRxMode, radioMode(rate)}); err != nil {
		return err
	}
	if err := r.send(r.pslRes); err != nil {
		return err
	}
	r.rate, r.rateChanged, r.heardSince = rate, true, 0
	return r.chip.set(r.ctx, setting{regTxMode, radioMode(rate)})
}
