package emu

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

// The RC-S380's commands that the driver uses. The others only set what is not emulated.
const (
	inSetRF        = 0x00
	inCommRF       = 0x04
	switchRF       = 0x06
	getFirmware    = 0x20
	getCommandType = 0x28
	tgSetRF        = 0x40
	tgCommRF       = 0x48
)

var (
	// ack confirms a command. From the host, it cancels one.
	ack = []byte{0, 0, 0xff, 0, 0xff, 0}

	framePrefix = []byte{0, 0, 0xff, 0xff, 0xff}

	rates = map[byte]dep.Rate{
		0x03: dep.Rate106A, 0x01: dep.Rate212F, 0x02: dep.Rate424F, // as initiator
		0x0b: dep.Rate106A, 0x0c: dep.Rate212F, 0x0d: dep.Rate424F, // as target
	}
)

func checksum(b []byte) (sum byte) {
	for _, x := range b {
		sum -= x
	}
	return sum
}

func wrap(payload []byte) []byte {
	length := binary.LittleEndian.AppendUint16(nil, uint16(len(payload)))
	return slices.Concat(framePrefix, length, []byte{checksum(length)}, payload, []byte{checksum(payload), 0})
}

func unwrap(frame []byte) (command byte, args []byte, ok bool) {
	const head, tail = 8, 2
	if len(frame) < head+2+tail {
		return 0, nil, false
	}
	payload := frame[head : len(frame)-tail]
	return payload[1], payload[2:], payload[0] == 0xd6 && bytes.Equal(wrap(payload), frame)
}

// An rcs380 passes raw frames, and runs one command at a time.
type rcs380 struct {
	station *station
	rate    dep.Rate
}

func (c *rcs380) reset() { c.station.switchOff() }

func (c *rcs380) accept(transfer []byte) (first []byte, run work) {
	command, args, ok := unwrap(transfer)
	if !ok {
		return nil, nil
	}
	return ack, func(ctx context.Context) []byte { return c.run(ctx, command, args) }
}

// run returns the frame that answers a command.
func (c *rcs380) run(ctx context.Context, command byte, args []byte) []byte {
	result := []byte{0}
	switch command {
	case getCommandType:
		result = []byte{0, 0, 0, 0, 0, 0, 0, 3}
	case getFirmware:
		result = []byte{0x11, 0x01}
	case inSetRF, tgSetRF:
		c.rate = rates[args[1]]
	case switchRF:
		c.reset()
	case inCommRF:
		wait := time.Duration(binary.LittleEndian.Uint16(args)) * 100 * time.Microsecond
		frame, err := c.station.request(ctx, c.rate, args[2:], wait)
		result = slices.Concat(status(err), []byte{0x08}, frame)
	case tgCommRF:
		result = c.listen(ctx, args)
	}
	return wrap(append([]byte{0xd7, command + 1}, result...))
}

func (c *rcs380) listen(ctx context.Context, args []byte) []byte {
	const automatic, typeA, typeF, timeout, data = 4, 5, 11, 31, 33 // offsets
	var id *identity
	if args[automatic] != 0 {
		id = &identity{sensRes: [2]byte(args[typeA:]), nfcid1: [3]byte(args[typeA+2:]), selRes: args[typeA+5], nfcid2: [8]byte(args[typeF:])}
	}
	frame, err := c.station.respond(ctx, c.rate, id, args[data:], time.Duration(binary.LittleEndian.Uint16(args[timeout:]))*time.Millisecond)
	activated := byte(0)
	if err == nil {
		activated = 3
	}
	if id != nil && err == nil && frame[0] != 0xf0 {
		c.rate = dep.Rate212F
	}
	return slices.Concat([]byte{0, 0, activated}, status(err), frame)
}

func status(err error) []byte {
	const crcError, timeout, fieldOff = 0x04, 0x80, 0x04
	switch {
	case err == nil:
		return []byte{0, 0, 0, 0}
	case errors.Is(err, dep.ErrDamaged):
		return []byte{crcError, 0, 0, 0}
	case errors.Is(err, errFieldLost):
		return []byte{0, fieldOff, 0, 0}
	}
	return []byte{timeout, 0, 0, 0}
}
