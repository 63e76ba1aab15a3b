package llcp

import "fmt"

const (
	headerSize   = 2
	sequenceSize = 1
)

// PDUType is the kind of an LLCP frame.
type PDUType uint8

// The PDU types of LLCP 1.1.
const (
	SYMM    PDUType = 0x0 // sent when there is nothing else to send
	PAX     PDUType = 0x1 // parameter exchange
	AGF     PDUType = 0x2 // several frames in one
	UI      PDUType = 0x3 // datagram
	CONNECT PDUType = 0x4
	DISC    PDUType = 0x5 // disconnect
	CC      PDUType = 0x6 // connection complete
	DM      PDUType = 0x7 // disconnected mode
	FRMR    PDUType = 0x8 // frame reject
	SNL     PDUType = 0x9 // service name lookup
	I       PDUType = 0xc // stream data
	RR      PDUType = 0xd // receive ready
	RNR     PDUType = 0xe // receive not ready
)

var typeNames = map[PDUType]string{
	SYMM: "SYMM", PAX: "PAX", AGF: "AGF", UI: "UI", CONNECT: "CONNECT", DISC: "DISC",
	CC: "CC", DM: "DM", FRMR: "FRMR", SNL: "SNL", I: "I", RR: "RR", RNR: "RNR",
}

func (t PDUType) String() string {
	if name, ok := typeNames[t]; ok {
		return name
	}
	return fmt.Sprintf("type %d", uint8(t))
}

// Direction says which way a frame went, as the adapter sees it.
type Direction uint8

// The two directions.
const (
	Received Direction = iota
	Sent
)

func (d Direction) String() string {
	if d == Sent {
		return "sent"
	}
	return "received"
}

// Frame is one LLCP PDU that crossed the link.
type Frame struct {
	Direction           Direction
	Destination, Source SAP
	Type                PDUType
	Payload             []byte // the end of PDU, after the header and any sequence numbers
	PDU                 []byte // the whole frame, as a capture file wants it
}

// parseFrame decodes what the kernel gives a sniffer: the adapter's index, a
// byte whose lowest bit is the direction, and the PDU.
func parseFrame(b []byte) (Frame, error) {
	if len(b) < captureHeaderSize+headerSize {
		return Frame{}, fmt.Errorf("captured frame %x is too short for a header; read on", b)
	}
	pdu := b[captureHeaderSize:]
	f := Frame{
		Direction:   Direction(b[1] & 1),
		Destination: SAP(pdu[0] >> 2),
		Type:        PDUType(pdu[0]&3<<2 | pdu[1]>>6),
		Source:      SAP(pdu[1]) & maxSAP,
		Payload:     pdu[headerSize:],
		PDU:         pdu,
	}
	if f.Type == I || f.Type == RR || f.Type == RNR {
		f.Payload = f.Payload[min(sequenceSize, len(f.Payload)):]
	}
	return f, nil
}
