package cli

import (
	"encoding/binary"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// Wireshark has no dissector for NFC-SEC. Its exported-PDU format lets each
// packet fill the protocol column.
const (
	exportedPDU = 252

	tagEnd       = 0
	tagDissector = 12
	tagProtocol  = 33
)

func exportPDU(e report.Event) (b []byte) {
	add := func(tag uint16, value string) {
		padded := append([]byte(value), make([]byte, -len(value)&3)...)
		b = append(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, tag), uint16(len(padded))), padded...)
	}
	add(tagDissector, "data")
	add(tagProtocol, "NFC-SEC "+summarize(e))
	add(tagEnd, "")
	return append(b, e.PDU...)
}

// captureHeader starts a file in the pcap format, version 2.4, with times in microseconds.
func captureHeader() []byte {
	const magic, version, maxPacket = 0xa1b2c3d4, 2<<16 | 4, 1 << 17
	return appendWords(nil, magic, version, 0, 0, maxPacket, exportedPDU)
}

func captureRecord(e report.Event) []byte {
	packet := exportPDU(e)
	size := uint32(len(packet))
	return append(appendWords(nil, uint32(e.Time.Unix()), uint32(e.Time.Nanosecond()/1000), size, size), packet...)
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}
