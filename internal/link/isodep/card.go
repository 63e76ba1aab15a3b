package isodep

import (
	"bytes"
	"time"
)

// busyAfter is how long a card waits for the layer above before it answers that it is busy.
// That leaves as long again to hand a full answer to a chip, even at 115200 baud.
const busyAfter = 25 * time.Millisecond

// A card answers a reader's commands. One goroutine owns it.
//
//	                      ┌─ a piece ─┐        ┌─ busy ─┐         ┌─ a piece ─┐
//	                      ▼           │        ▼        │         ▼           │
//	unselected ─SELECT─▶ receiving ───┴─────▶ working ──┴───────▶ sending ────┤
//	                      ▲            last              the PDU         last │
//	                      └───────────────────────────────────────────────────┘
//
// SELECT ends the link in any state, and leads to receiving. An EXCHANGE that breaks the
// rules ends it too, and leads to unselected. Any other command changes nothing.
type card struct {
	// begin starts a link with the reader's first PDU.
	begin func(first []byte) *conversation

	state   cardState
	pdu     []byte        // what has arrived of the reader's PDU, or is left of ours
	current *conversation // nil until the first PDU after SELECT

	wasSelected bool
}

type cardState uint8

const (
	unselected cardState = iota
	receiving
	working
	sending
)

// answer returns within busyAfter.
func (c *card) answer(apdu []byte) []byte {
	cmd, ok := parseCommand(apdu)
	switch {
	case cmd.class == classOwn && cmd.ins == insExchange && !ok:
		return c.refuse(statusWrongLength)
	case !ok:
		return answerWith(nil, statusWrongLength)
	case cmd.class == classOwn && cmd.ins == insExchange:
		return c.exchange(cmd)
	case cmd.class == classISO && cmd.ins == insSelect:
		return c.selectFile(cmd)
	case cmd.class == classISO, cmd.class == classOwn:
		return answerWith(nil, statusUnknownIns)
	}
	return answerWith(nil, statusUnknownClass)
}

func (c *card) selectFile(cmd command) []byte {
	const occurrenceBits = 0x03 // in P2; zero asks for the first file of that name
	if cmd.p1 != selectByName || cmd.p2&occurrenceBits != 0 || !bytes.Equal(cmd.data, aid) {
		return answerWith(nil, statusNotFound)
	}
	c.endLink()
	c.state, c.wasSelected = receiving, true
	return answerWith(limits{version, CommandData, maxPDU}.encode(), statusOK)
}

func (c *card) exchange(cmd command) []byte {
	more := cmd.p1 == moreFollows
	switch {
	case cmd.p1&^moreFollows != 0 || cmd.p2 != 0:
		return c.refuse(statusBadParameters)
	case c.state == unselected, c.state != receiving && (more || len(cmd.data) > 0):
		return c.refuse(statusOutOfOrder)
	case len(cmd.data) > CommandData, more && len(cmd.data) == 0, len(c.pdu)+len(cmd.data) > maxPDU, !more && cmd.room == 0:
		return c.refuse(statusWrongLength)
	}
	if c.state == receiving {
		if c.pdu = append(c.pdu, cmd.data...); more {
			return answerWith(nil, statusOK)
		}
		c.handOver()
	}
	if c.state == working {
		select {
		case c.pdu = <-c.current.answers:
			c.state = sending
		case <-c.current.ended:
			return c.refuse(statusOutOfOrder)
		case <-time.After(busyAfter):
			return answerWith(nil, statusBusy)
		}
	}
	return c.nextPiece(min(cmd.room, AnswerData))
}

// handOver gives a whole PDU to the layer above.
func (c *card) handOver() {
	if c.current == nil {
		c.current = c.begin(c.pdu)
	} else {
		c.current.requests <- c.pdu // It has room, since each follows an answer.
	}
	c.state, c.pdu = working, nil
}

func (c *card) nextPiece(room int) []byte {
	if len(c.pdu) > room {
		piece := c.pdu[:room]
		c.pdu = c.pdu[room:]
		return answerWith(piece, statusMore)
	}
	last := c.pdu
	c.state, c.pdu = receiving, nil
	return answerWith(last, statusOK)
}

// refuse ends the link, so that no part of a PDU is joined to another.
func (c *card) refuse(word status) []byte {
	c.endLink()
	return answerWith(nil, word)
}

func (c *card) endLink() {
	if c.current != nil {
		c.current.end()
	}
	c.state, c.pdu, c.current = unselected, nil, nil
}
