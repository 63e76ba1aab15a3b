package pcsc

import (
	"bytes"
	"math/bits"

	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
)

// A reader makes up an ATR for a contactless card, as part 3 of PC/SC says:
//
//	3b 8n 80 01 || n historical bytes || checksum
func historicalBytes(atr []byte) (_ []byte, contactless bool) {
	const head = 4
	if len(atr) <= head || atr[0] != 0x3b || atr[1]>>4 != 8 || atr[2] != 0x80 || atr[3] != 0x01 || len(atr) != head+int(atr[1]&0xf)+1 {
		return nil, false
	}
	return atr[head : len(atr)-1], true
}

// mayBePeer is false of a contact card, a memory tag, and a security key that says what it is.
func mayBePeer(atr []byte) bool {
	const memoryTag = "\xa0\x00\x00\x03\x06"
	historical, contactless := historicalBytes(atr)
	return contactless && !bytes.Contains(historical, []byte(memoryTag)) && !bytes.Contains(bytes.ToLower(historical), []byte("key"))
}

// isBare reports whether a card has no historical bytes, as is true of a PN532 and of most phones.
func isBare(atr []byte) bool {
	historical, contactless := historicalBytes(atr)
	return contactless && (len(historical) == 0 || isBareATS(historical))
}

// isBareATS reports whether b is a whole ATS with no historical bytes. Some readers put the
// whole ATS where only its historical bytes belong.
//
//	length || format || one byte for each of the format's bits 4 to 6 || historical bytes
func isBareATS(b []byte) bool {
	const head, announcedBytes = 2, 0x70
	if len(b) < head || int(b[0]) != len(b) {
		return false
	}
	return len(b) == head+bits.OnesCount8(b[1]&announcedBytes)
}

// mayAsk reports whether to take a reader's card. One that has no ATR failed to power up, as a
// board does that was between two times of listening. Taking it powers it, and sends it nothing.
func mayAsk(r pcscd.Reader) bool { return r.HasCard && (len(r.ATR) == 0 || mayBePeer(r.ATR)) }
