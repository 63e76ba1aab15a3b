package deplink

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/llcp"
)

const (
	headerSize = 2

	// The MIU is the longest payload that a side takes. Ours fills four frames.
	defaultMIU = 128
	localMIU   = 4*link.DEPFrame - headerSize

	// linkTimeout is announced to the peer, whose kernel gives up after twice as long.
	// That leaves room for four frames each way at 115200 baud, and for lost ones.
	linkTimeout = 750 * time.Millisecond

	llcpVersion = 0x11
)

// The service access points.
const (
	managementSAP = 0
	discoverySAP  = 1
	serviceSAP    = 16 // ours
)

// The types of parameter.
const (
	paramVersion     = 1
	paramMIUX        = 2
	paramWKS         = 3
	paramLTO         = 4
	paramLookup      = 8 // SDREQ
	paramLookupReply = 9 // SDRES
)

var (
	magic        = []byte("Ffm")
	errMalformed = errors.New("the peer sent a malformed LLCP PDU")
)

// A pdu is an LLCP PDU. In the types that have sequence numbers, they start the payload.
type pdu struct {
	destination llcp.SAP
	typ         llcp.PDUType
	source      llcp.SAP
	payload     []byte
}

func (p pdu) encode() []byte {
	header := uint16(p.destination)<<10 | uint16(p.typ)<<6 | uint16(p.source)
	return append(binary.BigEndian.AppendUint16(make([]byte, 0, headerSize+len(p.payload)), header), p.payload...)
}

func parsePDU(b []byte) (pdu, error) {
	if len(b) < headerSize {
		return pdu{}, errMalformed
	}
	header := binary.BigEndian.Uint16(b)
	return pdu{llcp.SAP(header >> 10), llcp.PDUType(header >> 6 & 0xf), llcp.SAP(header & 0x3f), b[headerSize:]}, nil
}

// parsePDUs returns the one PDU in b or, if that is an AGF, the PDUs inside it.
func parsePDUs(b []byte) (list []pdu, err error) {
	outer, err := parsePDU(b)
	if err != nil || outer.typ != llcp.AGF {
		return []pdu{outer}, err
	}
	for rest := outer.payload; len(rest) > 0; {
		if len(rest) < 2 || int(binary.BigEndian.Uint16(rest)) > len(rest)-2 {
			return nil, errMalformed
		}
		end := 2 + int(binary.BigEndian.Uint16(rest))
		inner, err := parsePDU(rest[2:end])
		if err != nil || inner.typ == llcp.AGF {
			return nil, errMalformed
		}
		list, rest = append(list, inner), rest[end:]
	}
	return list, nil
}

// A param is one type, length and value.
type param struct {
	typ   byte
	value []byte
}

func encodeParams(params ...param) (b []byte) {
	for _, p := range params {
		b = append(append(b, p.typ, byte(len(p.value))), p.value...)
	}
	return b
}

func parseParams(b []byte) (params []param, err error) {
	for len(b) > 0 {
		if len(b) < 2 || int(b[1]) > len(b)-2 {
			return nil, errMalformed
		}
		end := 2 + int(b[1])
		params, b = append(params, param{b[0], b[2:end]}), b[end:]
	}
	return params, nil
}

func generalBytes() []byte {
	return slices.Concat(magic, encodeParams(
		param{paramVersion, []byte{llcpVersion}},
		param{paramMIUX, binary.BigEndian.AppendUint16(nil, localMIU-defaultMIU)},
		param{paramWKS, []byte{0, 1<<managementSAP | 1<<discoverySAP}},
		param{paramLTO, []byte{byte(linkTimeout / (10 * time.Millisecond))}},
	))
}

// peerMIU reads the general bytes of the peer's ATR.
func peerMIU(general []byte) (int, error) {
	rest, isLLCP := bytes.CutPrefix(general, magic)
	params, err := parseParams(rest)
	if !isLLCP || err != nil {
		return 0, link.ErrNoLLCP
	}
	miu := defaultMIU
	for _, p := range params {
		switch {
		case p.typ == paramVersion && (len(p.value) != 1 || p.value[0]>>4 == 0):
			return 0, link.ErrNoLLCP
		case p.typ == paramMIUX && len(p.value) == 2:
			miu = defaultMIU + int(binary.BigEndian.Uint16(p.value)&0x7ff)
		}
	}
	return miu, nil
}
