// Package isodep carries NFC-SEC between a contactless reader and a card, in short APDUs
// (ISO/IEC 7816-4). The reader is the initiator. This binding is the project's own, and
// docs/protocol.md gives it byte for byte.
package isodep

import (
	"encoding/binary"
	"slices"
)

const (
	version = 1

	// MaxAPDU is the longest command or answer. Every reader carries that many bytes.
	MaxAPDU = 253

	// CommandData is the most of a PDU that one command holds.
	CommandData = MaxAPDU - 6
	// AnswerData is the most of a PDU that one answer holds.
	AnswerData = MaxAPDU - 2

	// A PDU may fill this many commands or answers. A longer one would be faster, but on a slow
	// path two must cross before the peer counts as silent.
	maxPieces = 4
	maxPDU    = maxPieces * AnswerData
)

// aid names the application. It is proprietary, and so needs no registration.
var aid = []byte("\xf0nfcsec")

// The bytes of a command's header.
const (
	classISO, insSelect, selectByName = 0x00, 0xa4, 0x04
	classOwn, insExchange             = 0x80, 0x4e

	moreFollows = 0x80 // in P1 of EXCHANGE
)

// A status is the word that ends each answer.
type status uint16

const (
	statusOK   status = 0x9000
	statusMore status = 0x6310 // more of this PDU follows
	statusBusy status = 0x9100 // the PDU is not ready; ask again

	statusWrongLength   status = 0x6700
	statusOutOfOrder    status = 0x6985
	statusNotFound      status = 0x6a82
	statusBadParameters status = 0x6a86
	statusUnknownIns    status = 0x6d00
	statusUnknownClass  status = 0x6e00
)

func answerWith(data []byte, s status) []byte {
	return binary.BigEndian.AppendUint16(slices.Clone(data), uint16(s))
}

func parseAnswer(b []byte) (data []byte, _ status, ok bool) {
	if len(b) < 2 {
		return nil, 0, false
	}
	return b[:len(b)-2], status(binary.BigEndian.Uint16(b[len(b)-2:])), true
}

// A command is a short APDU.
type command struct {
	class, ins, p1, p2 byte
	data               []byte
	room               int // how many bytes the answer may hold: 1 to 256, or zero without Le
}

const anyRoom = 256

func (c command) encode() []byte {
	b := []byte{c.class, c.ins, c.p1, c.p2}
	if len(c.data) > 0 {
		b = append(append(b, byte(len(c.data))), c.data...)
	}
	if c.room > 0 {
		b = append(b, byte(c.room))
	}
	return b
}

// parseCommand accepts exactly what encode makes.
func parseCommand(b []byte) (c command, ok bool) {
	if len(b) < 4 {
		return c, false
	}
	c, rest := command{class: b[0], ins: b[1], p1: b[2], p2: b[3]}, b[4:]
	if len(rest) > 1 {
		size := int(rest[0])
		if size == 0 || size > len(rest)-1 {
			return c, false
		}
		c.data, rest = rest[1:1+size], rest[1+size:]
	}
	if len(rest) == 1 {
		c.room = int(rest[0]-1) + 1 // Le 00 means 256.
	}
	return c, len(rest) <= 1
}

// limits are what a card says in its answer to SELECT.
type limits struct {
	version byte
	piece   int // the most data that it takes in one command
	pdu     int // the longest PDU, either way
}

func (l limits) encode() []byte {
	return binary.BigEndian.AppendUint16([]byte{l.version, byte(l.piece)}, uint16(l.pdu))
}

// parseLimits ignores what a later version may add.
func parseLimits(b []byte) (_ limits, ok bool) {
	if len(b) < 4 {
		return limits{}, false
	}
	return limits{b[0], int(b[1]), int(binary.BigEndian.Uint16(b[2:]))}, true
}
