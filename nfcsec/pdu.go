package nfcsec

import "fmt"

// A Service is the SVC field of a PDU (11.1).
type Service uint8

// The two services. The other SVC values are reserved.
const (
	SSE Service = 0 // Shared Secret Service
	SCH Service = 1 // Secure Channel Service
)

func (s Service) valid() bool { return s == SSE || s == SCH }

func (s Service) String() string {
	switch s {
	case SSE:
		return "SSE"
	case SCH:
		return "SCH"
	}
	return fmt.Sprintf("SVC %d", uint8(s))
}

// A Type is the MSG field of a PDU (Table 3).
type Type uint8

// The PDU types. The other MSG values are reserved.
const (
	TypeActReq Type = 0x0
	TypeActRes Type = 0x1
	TypeVfyReq Type = 0x2
	TypeVfyRes Type = 0x3
	TypeEnc    Type = 0x4
	TypeTmn    Type = 0x6
	TypeError  Type = 0xf
)

var typeNames = map[Type]string{
	TypeActReq: "ACT_REQ", TypeActRes: "ACT_RES", TypeVfyReq: "VFY_REQ", TypeVfyRes: "VFY_RES",
	TypeEnc: "ENC", TypeTmn: "TMN", TypeError: "ERROR",
}

func (t Type) String() string {
	if name, ok := typeNames[t]; ok {
		return name
	}
	return fmt.Sprintf("MSG %d", uint8(t))
}

// A PID names a cryptography suite (11.2).
type PID uint8

var pidNames = map[PID]string{
	0x01: "nfc-sec-01",
	0x02: "nfc-sec-02", // ECMA-409
	0x03: "nfc-sec-03", // ECMA-410
	0x04: "nfc-sec-04", // ECMA-411
	0xf1: "noise",
}

// String gives the suite's name if it is known, whether or not this module
// implements it.
func (p PID) String() string {
	if name, ok := pidNames[p]; ok {
		return name
	}
	return fmt.Sprintf("pid-%02x", uint8(p))
}

const (
	sepLen     = 1
	sepRFUMask = 0xc0
)

// SEP returns the first byte of a PDU (Figure 4).
func SEP(s Service, t Type) byte { return byte(s)<<4 | byte(t) }

func splitSEP(sep byte) (Service, Type) { return Service(sep >> 4 & 3), Type(sep & 0xf) }

// A PDU is one NFC-SEC protocol data unit (clause 11).
type PDU struct {
	Service Service
	Type    Type
	PID     PID // in ACT_REQ only
	Payload []byte
}

// ParsePDU decodes b. The payload aliases b. Errors match [ErrMalformed].
//
// An ERROR's payload is not checked, since no ERROR may be answered.
func ParsePDU(b []byte) (PDU, error) {
	if len(b) == 0 {
		return PDU{}, fmt.Errorf("%w: empty", ErrMalformed)
	}
	p := PDU{Payload: b[sepLen:]}
	p.Service, p.Type = splitSEP(b[0])
	if _, known := typeNames[p.Type]; !known || !p.Service.valid() || b[0]&sepRFUMask != 0 {
		return PDU{}, fmt.Errorf("%w: reserved SEP %02x", ErrMalformed, b[0]) // 11.1
	}
	switch {
	case p.Type == TypeTmn && len(p.Payload) > 0: // 11.4
		return PDU{}, fmt.Errorf("%w: TMN with a payload", ErrMalformed)
	case p.Type == TypeActReq && len(p.Payload) == 0: // Table 2
		return PDU{}, fmt.Errorf("%w: ACT_REQ without a PID", ErrMalformed)
	case p.Type == TypeActReq:
		p.PID, p.Payload = PID(p.Payload[0]), p.Payload[1:]
	}
	return p, nil
}

// Append appends the encoding of p to b.
func (p PDU) Append(b []byte) []byte {
	b = append(b, SEP(p.Service, p.Type))
	if p.Type == TypeActReq {
		b = append(b, byte(p.PID))
	}
	return append(b, p.Payload...)
}

// String describes p without its payload, so it is safe to log.
func (p PDU) String() string {
	if p.Type == TypeActReq {
		return fmt.Sprintf("%v %v %v, %d bytes", p.Service, p.Type, p.PID, len(p.Payload))
	}
	return fmt.Sprintf("%v %v, %d bytes", p.Service, p.Type, len(p.Payload))
}
