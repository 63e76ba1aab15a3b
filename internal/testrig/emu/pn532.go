package emu

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// The PN532's registers that the emulator acts on, and its status bytes.
const (
	pn532Mode, pn532TxMode, pn532RxMode, pn532TxAuto = 0x6301, 0x6302, 0x6303, 0x6305

	pn532OK, pn532Timeout, pn532BadCRC, pn532WrongState, pn532Released = 0x00, 0x01, 0x02, 0x27, 0x29

	detectorOff, addsStartByte = 0x04, 0x40 // in Mode
	framingBits, rateBits      = 0x03, 0x70 // in TxMode and RxMode
	initialFieldOn             = 0x04       // in TxAuto

	forEver = 24 * time.Hour

	// guardTime is how long after the field has come on a type F target is still deaf.
	guardTime = 5 * time.Millisecond
)

// A pn532 has the commands that pass raw frames in passive mode, and those of a card and of a reader.
// It lacks the firmware's own NFC-DEP. One command runs at a time.
type pn532 struct {
	station *station
	options PN532Options

	registers    map[uint16]byte
	timeoutCode  byte // of InCommunicateThru
	automaticATR bool
	canBeCard    bool
	sendsRATS    bool
	cards        []*identity // those that the last poll has activated, by their numbers from 1; nil for a tag
	hasSelected  bool        // a poll has found a card since the field came on
	isTarget     bool
	card         cardState
	fieldSince   time.Time // zero while the field is off
}

func (c *pn532) reset() {
	c.station.switchOff()
	*c = pn532{station: c.station, options: c.options, registers: map[uint16]byte{pn532Mode: 0x3b, pn532TxAuto: 0x43}, timeoutCode: 0x0a, automaticATR: true, sendsRATS: true}
}

// run reports false for a command that is unknown or malformed.
func (c *pn532) run(ctx context.Context, code byte, args []byte) (response []byte, known bool) {
	switch {
	case code == 0x00 && len(args) > 0 && args[0] == 0: // Diagnose, with the echo test
		return args, true
	case code == 0x02: // GetFirmwareVersion
		return []byte{0x32, 0x01, 0x06, 0x07}, true
	case code == 0x06 && len(args)%2 == 0: // ReadRegister
		for address := range slices.Chunk(args, 2) {
			response = append(response, c.registers[uint16(address[0])<<8|uint16(address[1])])
		}
		return response, true
	case code == 0x08 && len(args)%3 == 0: // WriteRegister
		for write := range slices.Chunk(args, 3) {
			c.registers[uint16(write[0])<<8|uint16(write[1])] = write[2]
		}
		return nil, true
	case code == 0x10 && len(args) == 1, code == 0x14 && len(args) > 0: // SetSerialBaudRate, SAMConfiguration
		return nil, true
	case code == 0x12 && len(args) == 1: // SetParameters
		c.automaticATR, c.sendsRATS, c.canBeCard = args[0]&0x04 != 0, args[0]&0x10 != 0, args[0]&0x20 != 0
		return nil, true
	case code == 0x16: // PowerDown
		c.station.switchOff()
		return []byte{pn532OK}, true
	case code == 0x32 && len(args) > 1: // RFConfiguration
		c.configure(args[0], args[1:])
		return nil, true
	case code == 0x40 && len(args) > 1:
		return c.dataExchange(ctx, args[0], args[1:]), true
	case (code == 0x44 || code == 0x52) && len(args) == 1: // InDeselect, InRelease
		c.releaseCards()
		return []byte{pn532OK}, true
	case code == 0x42:
		return c.communicateThru(ctx, args), true
	case code == 0x4a && len(args) >= 2 && (args[0] == 1 || args[0] == 2) && args[1] <= 2:
		return c.listPassiveTarget(ctx, int(args[0]), dep.Rate(args[1])), true
	case code == 0x8c && len(args) >= 37 && (!c.automaticATR || args[0]&cardOnly != 0):
		return c.initAsTarget(ctx, args), true
	case code == 0x86:
		return c.getData(ctx), true
	case code == 0x8e:
		return c.setData(ctx, args), true
	case code == 0x88:
		return c.getInitiatorCommand(ctx), true
	case code == 0x90:
		return c.responseToInitiator(ctx, args), true
	}
	return nil, false
}

func (c *pn532) configure(item byte, values []byte) {
	switch {
	case item == 0x01 && values[0]&1 == 0:
		c.station.switchOff()
		c.isTarget, c.card, c.fieldSince = false, notCard, time.Time{}
		c.cards, c.hasSelected = nil, false
	case item == 0x01:
		c.switchFieldOn()
	case item == 0x02 && len(values) == 3:
		c.timeoutCode = values[2]
	}
}

func (c *pn532) switchFieldOn() {
	if c.fieldSince.IsZero() {
		c.fieldSince = time.Now()
	}
}

func (c *pn532) rate(register uint16) dep.Rate { return dep.Rate(c.registers[register] >> 4 & 7) }

func (c *pn532) setRates(rate dep.Rate) {
	mode := 0x80 | byte(rate)<<4
	if rate != dep.Rate106A {
		mode |= 0x02
	}
	c.registers[pn532TxMode], c.registers[pn532RxMode] = mode, mode
}

// fits reports whether a frame of NFC-DEP has the framing of the rate in a register.
// If it has not, the other side is using another rate.
func (c *pn532) fits(frame []byte, register uint16) bool {
	isA := len(frame) > 1 && frame[0] == 0xf0 && int(frame[1]) == len(frame)-1
	return c.rate(register) <= dep.Rate424F && isA == (c.rate(register) == dep.Rate106A)
}

func (c *pn532) listPassiveTarget(ctx context.Context, most int, rate dep.Rate) []byte {
	c.isTarget, c.card, c.cards = false, notCard, nil
	c.setRates(rate)
	c.switchFieldOn()
	tooSoon := rate != dep.Rate106A && time.Since(c.fieldSince) < guardTime
	targets := c.station.discover(ctx, rate)
	switch {
	case len(targets) == 0, tooSoon:
		return []byte{0}
	case rate == dep.Rate106A:
		return c.listTypeA(ctx, targets[:min(most, len(targets))])
	}
	return append([]byte{1, 1}, targets[0].sensfRes()...)
}

func (c *pn532) communicateThru(ctx context.Context, frame []byte) []byte {
	wait := forEver
	if c.timeoutCode > 0 {
		wait = 100 * time.Microsecond << (c.timeoutCode - 1)
	}
	if !c.fits(frame, pn532TxMode) {
		sleep(ctx, wait)
		return []byte{pn532Timeout}
	}
	answer, err := c.station.request(ctx, c.rate(pn532TxMode), frame, wait)
	switch {
	case errors.Is(err, dep.ErrDamaged), err == nil && !c.fits(answer, pn532RxMode):
		return []byte{pn532BadCRC}
	case err != nil:
		return []byte{pn532Timeout}
	}
	return append([]byte{pn532OK}, answer...)
}

// handlesStartByte reports whether the chip itself strips and adds the f0 of 106A.
func (c *pn532) handlesStartByte(register uint16) bool {
	return c.registers[pn532Mode]&addsStartByte != 0 && c.rate(register) == dep.Rate106A
}

// detectsRate reports whether a waiting target hears type F too. The documents do not say
// what that needs, so it needs all that nfcpy writes.
func (c *pn532) detectsRate() bool {
	const anyRate = 0xb0
	return c.registers[pn532Mode]&detectorOff == 0 && c.registers[pn532TxMode] == anyRate && c.registers[pn532RxMode] == anyRate
}

func (c *pn532) initAsTarget(ctx context.Context, args []byte) []byte {
	const depBit = 0x04
	id := &identity{sensRes: [2]byte(args[1:]), nfcid1: [3]byte(args[3:]), selRes: args[6], nfcid2: [8]byte(args[7:]), takesActiveMode: args[0]&1 == 0}
	id.answersRATS = c.canBeCard && id.selRes&selResCard != 0 && c.isSetUpAsCard(args[0])
	id.cardOnly = args[0]&cardOnly != 0
	id.deafToF = id.cardOnly || !c.detectsRate()
	c.station.switchOff()
	c.isTarget, c.card, c.fieldSince = false, notCard, time.Time{}
	c.cards, c.hasSelected = nil, false
	for ctx.Err() == nil {
		atrReq, err := c.station.respond(ctx, 0, id, nil, forEver)
		if err != nil {
			continue
		}
		if bytes.Equal(atrReq, rats) {
			return c.becomeCard(ctx)
		}
		// The air does not say whether a type F frame came at 212 or at 424 kbit/s.
		rate := dep.Rate212F
		if atrReq[0] == 0xf0 {
			rate = dep.Rate106A
		}
		c.setRates(rate)
		if c.handlesStartByte(pn532RxMode) {
			atrReq = atrReq[1:]
		}
		c.isTarget = true
		return append([]byte{c.registers[pn532RxMode]&0x73 | depBit}, atrReq...)
	}
	return nil
}

func (c *pn532) responseToInitiator(ctx context.Context, frame []byte) []byte {
	if !c.isTarget {
		return []byte{pn532WrongState}
	}
	if c.handlesStartByte(pn532TxMode) {
		frame = append([]byte{0xf0}, frame...)
	}
	if c.fits(frame, pn532TxMode) {
		_, _ = c.station.respond(ctx, c.rate(pn532TxMode), nil, frame, 0) // It waits for nothing.
	}
	return []byte{pn532OK}
}

func (c *pn532) getInitiatorCommand(ctx context.Context) []byte {
	if !c.isTarget {
		return []byte{pn532WrongState}
	}
	select {
	case early := <-c.station.inbox:
		switch {
		case errors.Is(early.err, errFieldLost):
			return c.received(ctx, nil, early.err)
		case c.options.LosesEarlyFrames:
		default:
			return c.received(ctx, early.frame, early.err)
		}
	default:
	}
	frame, err := c.station.await(ctx, forEver)
	return c.received(ctx, frame, err)
}

func (c *pn532) received(ctx context.Context, frame []byte, err error) []byte {
	switch {
	case errors.Is(err, errFieldLost):
		if c.options.HidesFieldLoss {
			<-ctx.Done()
		}
		return []byte{pn532Released}
	case err != nil, !c.fits(frame, pn532RxMode):
		return []byte{pn532BadCRC}
	case c.handlesStartByte(pn532RxMode):
		frame = bytes.TrimPrefix(frame, []byte{0xf0})
	}
	return append([]byte{pn532OK}, frame...)
}
