package dep

import (
	"bytes"
	"slices"
)

// A command is CMD1 of a request. Its response has the next value.
type command uint8

const (
	cmdATR command = 0x00
	cmdPSL command = 0x04
	cmdDEP command = 0x06
	cmdDSL command = 0x08
	cmdRLS command = 0x0a

	startByte     = 0xf0 // at 106A
	fromInitiator = 0xd4
	fromTarget    = 0xd5
)

// A frame is a request or a response, whichever its direction makes it.
type frame struct {
	response bool
	command  command
	body     []byte
}

func (f frame) head() []byte {
	if f.response {
		return []byte{fromTarget, byte(f.command) + 1}
	}
	return []byte{fromInitiator, byte(f.command)}
}

func (f frame) encode(rate Rate) (b []byte) {
	if rate == Rate106A {
		b = []byte{startByte}
	}
	return slices.Concat(b, []byte{byte(3 + len(f.body))}, f.head(), f.body)
}

// parseFrame accepts exactly what encode makes, up to limit bytes from CMD0 on.
func parseFrame(b []byte, rate Rate, response bool, limit int) (frame, bool) {
	if rate == Rate106A {
		var ok bool
		if b, ok = bytes.CutPrefix(b, []byte{startByte}); !ok {
			return frame{}, false
		}
	}
	if len(b) < 3 || int(b[0]) != len(b) || len(b)-1 > limit {
		return frame{}, false
	}
	f := frame{response, command(b[2] &^ 1), b[3:]}
	return f, bytes.HasPrefix(b[1:], f.head())
}

// An atr is the body of ATR_REQ or ATR_RES. The offers of bit rates above 424
// kbit/s are sent as zero, and ignored.
type atr struct {
	Params
	did uint8
	wt  uint8 // in the response only
}

const (
	ppSecure     = 0x80
	ppLimitShift = 4
	ppGeneral    = 0x02
	ppNAD        = 0x01

	atrLimit = 64
)

func bits(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}

func (a atr) encode(response bool) []byte {
	b := append(a.NFCID3[:], a.did, 0, 0)
	if response {
		b = append(b, a.wt)
	}
	pp := bits(a.Secure, ppSecure) | byte(slices.Index(frameLimits, a.FrameLimit))<<ppLimitShift |
		bits(len(a.General) > 0, ppGeneral) | bits(a.NAD, ppNAD)
	return append(append(b, pp), a.General...)
}

func parseATR(f frame) (a atr, ok bool) {
	at := len(a.NFCID3) + 3 + int(bits(f.response, 1)) // of PP
	if f.command != cmdATR || len(f.body) <= at {
		return a, false
	}
	pp := f.body[at]
	a.did, a.wt = f.body[copy(a.NFCID3[:], f.body)], f.body[at-1]&bits(f.response, 0x0f)
	a.Secure, a.NAD, a.FrameLimit = pp&ppSecure != 0, pp&ppNAD != 0, frameLimits[pp>>ppLimitShift&3]
	if pp&ppGeneral != 0 {
		a.General = bytes.Clone(f.body[at+1:])
	}
	return a, a.did <= maxDID
}

// A kind is the top three bits of PFB (Table B.3).
type kind uint8

const (
	information kind = 0x00
	protected   kind = 0x20
	acknowledge kind = 0x40
	supervisory kind = 0x80

	kindMask = 0xe0
	pfbFlag  = 0x10
	pfbNAD   = 0x08
	pfbDID   = 0x04
	pniMask  = 0x03
)

// A pdu is the body of DEP_REQ or DEP_RES.
type pdu struct {
	kind     kind
	flag     bool // by kind: more follows, NACK, or timeout extension
	pni      uint8
	did, nad uint8 // zero if absent
	data     []byte
}

func (p pdu) carriesData() bool { return p.kind == information || p.kind == protected }
func (p pdu) isACK() bool       { return p.kind == acknowledge && !p.flag }
func (p pdu) isNACK() bool      { return p.kind == acknowledge && p.flag }
func (p pdu) isAttention() bool { return p.kind == supervisory && !p.flag }
func (p pdu) isExtension() bool { return p.kind == supervisory && p.flag }

func (p pdu) appendTo(b []byte) []byte {
	b = append(b, byte(p.kind)|bits(p.flag, pfbFlag)|bits(p.nad != 0, pfbNAD)|bits(p.did != 0, pfbDID)|p.pni)
	for _, field := range []uint8{p.did, p.nad} {
		if field != 0 {
			b = append(b, field)
		}
	}
	return append(b, p.data...)
}

// parsePDU refuses a PDU that is not for did.
func parsePDU(f frame, did uint8) (p pdu, ok bool) {
	if f.command != cmdDEP || len(f.body) == 0 {
		return p, false
	}
	pfb, rest := f.body[0], f.body[1:]
	p = pdu{kind: kind(pfb & kindMask), flag: pfb&pfbFlag != 0, pni: pfb & pniMask}
	if !f.response && p.kind&protected != 0 { // Figure B.3: a target ignores the two bits above.
		p.kind = protected
	}
	take := func(present byte, field *uint8) bool {
		if present != 0 && len(rest) > 0 {
			*field, rest, present = rest[0], rest[1:], 0
		}
		return present == 0
	}
	if !take(pfb&pfbDID, &p.did) || !take(pfb&pfbNAD, &p.nad) || p.did != did {
		return p, false
	}
	switch p.data = rest; {
	case p.isExtension():
		return p, len(rest) == 1 && p.factor() >= 1 && p.factor() <= maxExtension
	case p.kind == acknowledge, p.kind == supervisory:
		return p, len(rest) == 0
	}
	return p, p.carriesData()
}

// factor is how many response times a timeout extension asks for.
func (p pdu) factor() int { return int(p.data[0] & 0x3f) }
