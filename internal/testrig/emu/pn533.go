package emu

import (
	"context"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// The PN533's commands that the driver uses.
const (
	getFirmwareVersion  = 0x02
	pasoriReset         = 0x18
	rfConfiguration     = 0x32
	inDataExchange      = 0x40
	inListPassiveTarget = 0x4a
	inRelease           = 0x52
	inJumpForDEP        = 0x56
	tgGetData           = 0x86
	tgInitAsTarget      = 0x8c
	tgSetData           = 0x8e
	tgSetMetaData       = 0x94
)

// Its status bytes.
const (
	statusOK         = 0x00
	statusTimeout    = 0x01
	statusWrongState = 0x25
	statusReleased   = 0x29
	moreFollows      = 0x40
)

// maxResponseData is the most data that one response carries.
const maxResponseData = 262

// A pn533 is the firmware, which runs NFC-DEP itself. It runs one command at a time.
type pn533 struct {
	station  *station
	atrTries int
	atrWait  time.Duration

	initiator *initiator // at most one of these two is set
	listener  *listener
	outgoing  []byte // what the host has chained so far
	incoming  []byte // what the host has yet to fetch
}

func (c *pn533) reset() {
	c.listener.stop()
	c.station.switchOff()
	c.initiator, c.listener, c.outgoing, c.incoming = nil, nil, nil, nil
}

// execute returns a command's response, or false for one that the chip cannot parse.
func (c *pn533) execute(ctx context.Context, command byte, args []byte) ([]byte, bool) {
	switch {
	case command == getFirmwareVersion:
		return []byte{0x33, 0x02, 0x07, 0x07}, true
	case command == pasoriReset:
		return nil, true
	case command == rfConfiguration && len(args) >= 2:
		c.configure(args[0], args[1:])
		return nil, true
	case command == inListPassiveTarget && len(args) >= 2:
		return c.listPassiveTarget(ctx, args[1]), true
	case command == inJumpForDEP && len(args) >= 18: // The driver always gives every optional field.
		return c.jumpForDEP(ctx, args[0] != 0, dep.Rate(args[1]), dep.Params{NFCID3: [10]byte(args[8:]), General: args[18:]}), true
	case command == inDataExchange && len(args) >= 1:
		return c.dataExchange(ctx, args[0]&moreFollows != 0, args[1:]), true
	case command == inRelease:
		if c.initiator != nil {
			c.initiator.ctx = ctx
			_ = c.initiator.link.Release() // The target is gone for us either way.
		}
		c.reset()
		return []byte{statusOK}, true
	case command == tgInitAsTarget && len(args) > 36 && len(args) > 36+int(args[35]):
		return c.initAsTarget(ctx, args), true
	case command == tgGetData:
		return c.getData(ctx), true
	case command == tgSetMetaData, command == tgSetData:
		return c.setData(command == tgSetMetaData, args), true
	}
	return nil, false
}

func (c *pn533) configure(item byte, values []byte) {
	const field, timings, retries = 0x01, 0x02, 0x05
	switch {
	case item == field && values[0]&1 == 0 && c.listener == nil:
		c.reset()
	case item == timings && len(values) > 1 && values[1] > 0:
		c.atrWait = 100 * time.Microsecond << (values[1] - 1)
	case item == retries:
		c.atrTries = 1 + int(values[0])
	}
}

func (c *pn533) listPassiveTarget(ctx context.Context, modulation byte) []byte {
	c.reset()
	rate := dep.Rate(modulation)
	found := c.station.discover(ctx, min(rate, dep.Rate424F))
	if len(found) == 0 || rate > dep.Rate424F { // The air has no Jewel or type B tags.
		return []byte{0}
	}
	const count, number = 1, 1
	id := found[0]
	if rate == dep.Rate106A {
		return slices.Concat([]byte{count, number, id.sensRes[1], id.sensRes[0], id.selRes}, counted(id.uid()))
	}
	return slices.Concat([]byte{count, number}, id.sensfRes())
}

// activeGuardTime is how long the chip listens for another field before it sends.
const activeGuardTime = 5 * time.Millisecond

func (c *pn533) jumpForDEP(ctx context.Context, active bool, rate dep.Rate, params dep.Params) []byte {
	c.reset()
	if active {
		c.station.setActiveMode(true)
		sleep(ctx, activeGuardTime)
	} else if found := c.station.discover(ctx, rate); len(found) > 0 {
		copy(params.NFCID3[:], found[0].nfcid2[:])
	} else {
		return []byte{statusTimeout}
	}
	for range c.atrTries {
		if c.initiator, _ = activate(ctx, c.station, rate, params, c.atrWait); c.initiator != nil {
			const number = 1
			return append([]byte{statusOK, number}, c.initiator.atrRes...)
		}
	}
	return []byte{statusTimeout}
}

func (c *pn533) dataExchange(ctx context.Context, more bool, data []byte) []byte {
	switch {
	case c.initiator == nil:
		return []byte{statusWrongState}
	case len(c.incoming) > 0:
		return c.nextPart()
	}
	if c.outgoing = append(c.outgoing, data...); more {
		return []byte{statusOK}
	}
	answer, err := c.initiator.transceive(ctx, c.outgoing)
	if c.outgoing, c.incoming = nil, answer; err != nil {
		return []byte{statusTimeout}
	}
	return c.nextPart()
}

// nextPart hands the host as much of what was received as one response holds.
func (c *pn533) nextPart() []byte {
	n := min(len(c.incoming), maxResponseData)
	response := append([]byte{statusOK}, c.incoming[:n]...)
	if c.incoming = c.incoming[n:]; len(c.incoming) > 0 {
		response[0] |= moreFollows
	}
	return response
}

func (c *pn533) initAsTarget(ctx context.Context, args []byte) []byte {
	const passiveOnly = 0x01
	c.reset()
	id := &identity{sensRes: [2]byte(args[1:]), nfcid1: [3]byte(args[3:]), selRes: args[6], nfcid2: [8]byte(args[7:]), takesActiveMode: args[0]&passiveOnly == 0}
	c.listener = listen(c.station, id, dep.Params{NFCID3: [10]byte(args[25:]), General: args[36:][:args[35]]})
	select {
	case atrReq := <-c.listener.atrReq:
		const passiveDEP, activeDEP = 0x26, 0x25
		if c.station.inActiveMode() {
			return append([]byte{activeDEP}, atrReq...)
		}
		return append([]byte{passiveDEP}, atrReq...)
	case <-ctx.Done():
		c.reset()
		return nil
	}
}

// getData waits for good if the initiator of a link in active mode has left.
func (c *pn533) getData(ctx context.Context) []byte {
	if c.listener == nil {
		return []byte{statusWrongState}
	}
	if len(c.incoming) == 0 {
		select {
		case c.incoming = <-c.listener.requests:
		case <-c.listener.ended:
			return []byte{statusReleased}
		case <-ctx.Done():
		}
	}
	return c.nextPart()
}

func (c *pn533) setData(more bool, data []byte) []byte {
	if c.listener == nil {
		return []byte{statusWrongState}
	}
	if c.outgoing = append(c.outgoing, data...); more {
		return []byte{statusOK}
	}
	whole := c.outgoing
	if c.outgoing = nil; !c.listener.answer(whole) {
		return []byte{statusReleased}
	}
	return []byte{statusOK}
}

// counted puts its length before b.
func counted(b []byte) []byte { return append([]byte{byte(len(b))}, b...) }
