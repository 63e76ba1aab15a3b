package emu

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"
)

const (
	fromHost, toHost = 0xd4, 0xd5

	usbPacket = 64
)

var errorFrame = []byte{0, 0, 0xff, 0x01, 0xff, 0x7f, 0x81, 0}

// A pn533USB is a PN533 with its own USB interface.
type pn533USB struct {
	pn533
	unfinished []byte
}

func (c *pn533USB) accept(transfer []byte) (first []byte, run work) {
	// Only a short packet ends a transfer. Without one, the chip takes the next
	// transfer for more of the same.
	frame := append(c.unfinished, transfer...)
	if c.unfinished = nil; len(transfer)%usbPacket == 0 {
		c.unfinished = frame
		return nil, nil
	}
	const head, tail = 5, 2
	if len(frame) < head+2+tail {
		return nil, nil
	}
	payload := frame[head : len(frame)-tail]
	if payload[0] != fromHost || !bytes.Equal(pn533Frame(payload), frame) {
		return nil, nil
	}
	return ack, func(ctx context.Context) []byte {
		response, ok := c.execute(ctx, payload[1], payload[2:])
		if !ok {
			return errorFrame
		}
		return pn533Frame(append([]byte{toHost, payload[1] + 1}, response...))
	}
}

func pn533Frame(payload []byte) []byte {
	start, length := []byte{0, 0, 0xff}, []byte{byte(len(payload))}
	if len(payload) > 0xff {
		start, length = framePrefix, binary.BigEndian.AppendUint16(nil, uint16(len(payload)))
	}
	return slices.Concat(start, length, []byte{checksum(length)}, payload, []byte{checksum(payload), 0})
}

// An acr122u has the chip behind a smart-card reader's interface (CCID), which
// acknowledges nothing and has no way to abort a command.
type acr122u struct{ pn533 }

func (c *acr122u) accept(transfer []byte) (first []byte, run work) {
	const powerOn, escape, head = 0x62, 0x6b, 10 + 5 // CCID's header, then the APDU's
	switch {
	case len(transfer) > 0 && transfer[0] == powerOn:
		return ccidMessage(0x80, []byte{0x3b, 0x00}), nil
	case len(transfer) < head+2 || transfer[0] != escape || int(transfer[head-1]) != len(transfer)-head:
		return nil, nil
	}
	return nil, func(ctx context.Context) []byte {
		command := transfer[head+1]
		response, ok := c.execute(ctx, command, transfer[head+2:])
		if !ok {
			return ccidMessage(0x83, []byte{0x63, 0x00})
		}
		return ccidMessage(0x83, slices.Concat([]byte{toHost, command + 1}, response, []byte{0x90, 0x00}))
	}
}

func ccidMessage(kind byte, data []byte) []byte {
	return slices.Concat(binary.LittleEndian.AppendUint32([]byte{kind}, uint32(len(data))), make([]byte, 5), data)
}
