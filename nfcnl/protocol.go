package nfcnl

import (
	"cmp"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// Protocols is a set of NFC protocols.
type Protocols uint32

// The protocols that the kernel knows. ProtocolNFCDEP is the peer-to-peer one.
const (
	ProtocolJewel     Protocols = unix.NFC_PROTO_JEWEL_MASK
	ProtocolMIFARE    Protocols = unix.NFC_PROTO_MIFARE_MASK
	ProtocolFeliCa    Protocols = unix.NFC_PROTO_FELICA_MASK
	ProtocolISO14443A Protocols = unix.NFC_PROTO_ISO14443_MASK
	ProtocolNFCDEP    Protocols = unix.NFC_PROTO_NFC_DEP_MASK
	ProtocolISO14443B Protocols = unix.NFC_PROTO_ISO14443_B_MASK
	ProtocolISO15693  Protocols = unix.NFC_PROTO_ISO15693_MASK
)

var protocolNames = map[Protocols]string{
	ProtocolJewel:     "jewel",
	ProtocolMIFARE:    "mifare",
	ProtocolFeliCa:    "felica",
	ProtocolISO14443A: "iso14443-a",
	ProtocolNFCDEP:    "nfc-dep",
	ProtocolISO14443B: "iso14443-b",
	ProtocolISO15693:  "iso15693",
}

// String lists the protocols with commas between them, or says "none".
func (p Protocols) String() string {
	var names []string
	for bit := Protocols(1); bit != 0; bit <<= 1 {
		if p&bit != 0 {
			names = append(names, cmp.Or(protocolNames[bit], fmt.Sprintf("%#x", uint32(bit))))
		}
	}
	return cmp.Or(strings.Join(names, ","), "none")
}

// Mode is the role that an adapter plays towards its peer.
type Mode uint8

// An adapter that is idle or still polling has ModeNone.
const (
	ModeNone Mode = iota
	ModeInitiator
	ModeTarget
)

func (m Mode) String() string {
	switch m {
	case ModeInitiator:
		return "initiator"
	case ModeTarget:
		return "target"
	default:
		return "none"
	}
}

func parseMode(rfMode uint8) Mode {
	switch rfMode {
	case unix.NFC_RF_INITIATOR:
		return ModeInitiator
	case unix.NFC_RF_TARGET:
		return ModeTarget
	default:
		return ModeNone
	}
}
