package emu

import (
	"context"
	"errors"

	"github.com/nfcsecd/nfcsecd/dep"
)

// The bits of TgInitAsTarget's mode.
const depOnly, cardOnly = 0x02, 0x04

// A cardState says which command a PN532 that is a card expects.
type cardState uint8

const (
	notCard cardState = iota
	expectsGetData
	expectsSetData
)

// isSetUpAsCard reports whether the chip would answer RATS in this mode of TgInitAsTarget. The
// documents leave that open, so only the settings of libnfc and of nfcpy work.
func (c *pn532) isSetUpAsCard(mode byte) bool {
	isAt106A := (c.registers[pn532TxMode]|c.registers[pn532RxMode])&(rateBits|framingBits) == 0
	switch {
	case mode&depOnly != 0, c.registers[pn532Mode]&addsStartByte != 0, !isAt106A:
		return false
	case mode&cardOnly != 0: // libnfc
		return c.registers[pn532Mode]&detectorOff == 0 && c.registers[pn532TxAuto]&initialFieldOn != 0
	}
	return c.registers[pn532Mode]&detectorOff != 0 // nfcpy
}

// becomeCard answers RATS with the firmware's fixed ATS.
func (c *pn532) becomeCard(ctx context.Context) []byte {
	const activatedAsCard = 0x08
	c.card = expectsGetData
	c.setRates(dep.Rate106A)
	_, _ = c.station.respond(ctx, dep.Rate106A, nil, []byte{0x05, 0x75, 0x33, 0x92, 0x03}, 0) // It waits for nothing.
	return append([]byte{activatedAsCard}, rats...)
}

// getData is TgGetData. The firmware keeps an APDU that came before the command.
func (c *pn532) getData(ctx context.Context) []byte {
	if c.card != expectsGetData {
		return []byte{pn532WrongState}
	}
	for ctx.Err() == nil {
		block, err := c.station.await(ctx, forEver)
		if errors.Is(err, errFieldLost) {
			c.card = notCard
			return c.received(ctx, nil, err)
		} else if err == nil {
			c.card = expectsSetData
			return append([]byte{pn532OK}, block[1:]...)
		}
	}
	return nil
}

// setData is TgSetData.
func (c *pn532) setData(ctx context.Context, answer []byte) []byte {
	if c.card != expectsSetData {
		return []byte{pn532WrongState}
	}
	if c.card = expectsGetData; !c.station.isActivated() {
		c.card = notCard
		return []byte{pn532Released}
	}
	_ = c.station.sendBlock(ctx, answer) // It waits for nothing.
	return []byte{pn532OK}
}
