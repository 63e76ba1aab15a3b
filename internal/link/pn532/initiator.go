package pn532

import (
	"context"
	"crypto/rand"
	"errors"
	"math/bits"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

const (
	// atrTime is how long to wait for ATR_RES. A target that takes longer has most
	// likely stopped listening since it answered the poll.
	atrTime = 400 * time.Millisecond

	// A PN532 target may miss a request that comes before its host is listening again.
	// So each timeout adds gapStep to a pause before every request, up to maxGap, and
	// each answer takes 1/gapDecay of the pause away.
	gapStep, maxGap, gapDecay = time.Millisecond, 8 * time.Millisecond, 32
)

// An initiatorRadio is the dep.RateSetter of an initiator, for one link.
type initiatorRadio struct {
	ctx         context.Context
	chip        *chip
	activated   bool
	timeoutCode byte // as the chip has it; zero if unknown
	gap         time.Duration
	trial       rateTrial
}

// activate starts NFC-DEP with a target, and moves it to a faster rate if there is one.
func (r *initiatorRadio) activate(target found, params dep.Params, fastest dep.Rate) (*dep.Initiator, error) {
	if err := r.SetRate(target.rate); err != nil {
		return nil, err
	}
	rand.Read(params.NFCID3[:])
	copy(params.NFCID3[:], target.nfcid2)
	initiator, err := dep.Activate(r, dep.InitiatorConfig{Params: params, Rate: target.rate})
	if err != nil {
		return nil, err
	}
	if r.activated = true; fastest > target.rate {
		err = initiator.SetRate(fastest)
	}
	if err == nil {
		r.trial.start(max(fastest, target.rate))
	}
	return initiator, err
}

func (r *initiatorRadio) SetRate(rate dep.Rate) error {
	const force100ASK = 0x40
	txAuto := r.chip.txAuto &^ force100ASK
	if rate == dep.Rate106A {
		txAuto |= force100ASK
	}
	return r.chip.set(r.ctx, setting{regTxMode, radioMode(rate)}, setting{regRxMode, radioMode(rate)}, setting{regTxAuto, txAuto})
}

func (r *initiatorRadio) Exchange(frame []byte, wait time.Duration) ([]byte, error) {
	if !r.activated {
		wait = atrTime
	}
	wait, err := r.setTimeout(wait)
	if err != nil {
		return nil, err
	}
	if r.gap >= gapStep/2 {
		time.Sleep(r.gap)
	}
	answer, err := radioResult(r.chip.command(r.ctx, wait+commandTime, cmdInCommunicateThru, frame...))
	r.gap -= r.gap / gapDecay
	if errors.Is(err, dep.ErrTimeout) {
		r.gap = min(r.gap+gapStep, maxGap)
	}
	return answer, r.trial.note(err)
}

// setTimeout has the chip wait at least so long for an answer, if it can, and returns
// how long it will. Code n means 100 µs, doubled n-1 times.
func (r *initiatorRadio) setTimeout(wait time.Duration) (time.Duration, error) {
	const unit, maxCode, atrTimeoutCode = 100 * time.Microsecond, 16, 0x0b
	code := byte(min(1+bits.Len64(uint64(max(wait-1, 0)/unit)), maxCode))
	if code != r.timeoutCode {
		if err := r.chip.do(r.ctx, cmdRFConfiguration, itemTimeouts, 0, atrTimeoutCode, code); err != nil {
			return 0, err
		}
		r.timeoutCode = code
	}
	return unit << (code - 1), nil
}
