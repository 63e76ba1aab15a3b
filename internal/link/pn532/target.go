package pn532

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

const (
	// With modeAddsStartByte, the chip strips and adds the start byte of 106A itself.
	modeAddsStartByte, modePassesStartByte = 0x7b, 0x3b

	// anyRate in TxMode and RxMode lets the chip take the initiator's rate.
	anyRate = 0xb0
)

// A targetRadio is the dep.RateSetter of a target, for one link.
type targetRadio struct {
	ctx  context.Context
	chip *chip
	rate dep.Rate

	atrReq        []byte // until dep has read it
	pslRes        []byte // held back for SetRate
	chipAddsStart bool   // as it does until the first DEP_REQ
	attentions    int    // how often the initiator has had no answer
}

// listen waits to be activated. It returns nil if no initiator came in time.
func (c *chip) listen(ctx context.Context, wait time.Duration) (*targetRadio, error) {
	const depAndPassiveOnly, selResDEP, rateShift, rateBits = 0x03, 0x40, 4, 0x07
	var random [3 + 6]byte
	rand.Read(random[:])
	nfcid2 := slices.Concat(depNFCID2, random[3:])
	args := slices.Concat(
		[]byte{depAndPassiveOnly, 0x01, 0x01}, random[:3], []byte{selResDEP}, // SENS_RES, UID and SEL_RES
		nfcid2, make([]byte, 8), []byte{0xff, 0xff}, // with padding and the system code
		nfcid2, []byte{0, 0}, []byte{0, 0}, // NFCID3, and neither general nor historical bytes
	)
	if err := c.set(ctx, setting{regMode, modeAddsStartByte}, setting{regTxMode, anyRate}, setting{regRxMode, anyRate}); err != nil {
		return nil, err
	}
	response, err := c.command(ctx, wait, cmdTgInitAsTarget, args...)
	switch {
	case errors.Is(err, errNoResponse):
		return nil, nil
	case err != nil:
		return nil, err
	case len(response) < 2 || dep.Rate(response[0]>>rateShift&rateBits) > dep.Rate424F:
		return nil, nil
	}
	r := &targetRadio{ctx: ctx, chip: c, rate: dep.Rate(response[0] >> rateShift & rateBits), chipAddsStart: true}
	r.atrReq = r.fromChip(response[1:])
	return r, nil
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
	if r.isCommand(request, 0xd4, 0x06, 0x80) { // Attention
		r.attentions++
	}
	if r.chipAddsStart && r.isCommand(request, 0xd4, 0x06) { // DEP_REQ
		r.chipAddsStart = false
		err = r.chip.set(r.ctx, setting{regMode, modePassesStartByte})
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
	r.rate = rate
	return r.chip.set(r.ctx, setting{regTxMode, radioMode(rate)})
}
