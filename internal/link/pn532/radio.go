package pn532

import (
	"context"
	"errors"
	"fmt"

	"github.com/nfcsecd/nfcsecd/dep"
)

// The registers of the chip's radio.
const (
	regMode   = 0x6301
	regTxMode = 0x6302
	regRxMode = 0x6303
	regTxAuto = 0x6305

	withCRC = 0x80 // in TxMode and RxMode; alone, it means 106A
	anyRate = 0xb0 // in TxMode and RxMode, it lets a target take the initiator's rate

	initialFieldOn = 0x04 // in TxAuto

	// startByte begins each frame at 106A.
	startByte = 0xf0
)

// radioMode returns TxMode and RxMode for a rate.
func radioMode(rate dep.Rate) byte {
	const framingF = 0x02
	if rate == dep.Rate106A {
		return withCRC
	}
	return withCRC | byte(rate)<<4 | framingF
}

// A setting is a register and its new value.
type setting struct {
	register uint16
	value    byte
}

func (c *chip) set(ctx context.Context, settings ...setting) error {
	var args []byte
	for _, s := range settings {
		args = append(args, byte(s.register>>8), byte(s.register), s.value)
	}
	return c.do(ctx, cmdWriteRegister, args...)
}

// errFieldLost ends a target's link.
var errFieldLost = errors.New("the initiator's field went off")

// radioResult splits the response to a radio command into its frame and its status.
func radioResult(response []byte, err error) ([]byte, error) {
	const statusBits, ok, timeout, noField, overheated, released, overcurrent = 0x3f, 0x00, 0x01, 0x0a, 0x0d, 0x29, 0x2d
	switch {
	case errors.Is(err, errNoResponse):
		return nil, dep.ErrTimeout
	case errors.Is(err, errNoisy):
		return nil, dep.ErrDamaged
	case err != nil:
		return nil, err
	case len(response) == 0:
		return nil, dep.ErrDamaged
	}
	switch status := response[0] & statusBits; status {
	case ok:
		return response[1:], nil
	case timeout:
		return nil, dep.ErrTimeout
	case noField, released:
		return nil, errFieldLost
	case overheated, overcurrent:
		return nil, fmt.Errorf("the PN532's antenna driver is overloaded (status %#02x); keep metal away from it", status)
	}
	return nil, dep.ErrDamaged
}
