package pn532

import (
	"bytes"
	"slices"
)

// The first byte of a frame's content says which way it goes.
const (
	toChip      = 0xd4
	fromChip    = 0xd5
	syntaxError = 0x7f

	maxContent = 265
)

var (
	startCode = []byte{0x00, 0xff}
	ackFrame  = []byte{0x00, 0x00, 0xff, 0x00, 0xff, 0x00} // from the host, it aborts a command
	nackFrame = []byte{0x00, 0x00, 0xff, 0xff, 0x00, 0x00} // it asks for the last response again
)

// checksum returns the byte that makes the sum zero.
func checksum(b ...byte) (sum byte) {
	for _, c := range b {
		sum -= c
	}
	return sum
}

func encodeFrame(content []byte) []byte {
	high, low := byte(len(content)>>8), byte(len(content))
	length := []byte{low, checksum(low)}
	if high > 0 {
		length = []byte{0xff, 0xff, high, low, checksum(high, low)}
	}
	return slices.Concat([]byte{0}, startCode, length, content, []byte{checksum(content...), 0})
}

// A frameKind is what parseFrame found.
type frameKind uint8

const (
	nothing    frameKind = iota // no frame has started
	incomplete                  // one has started, and more bytes are needed
	damaged
	ack
	information
)

// parseFrame takes the first frame from bytes that may have noise between frames. It
// returns the bytes that it has not used.
func parseFrame(b []byte) (kind frameKind, content, rest []byte) {
	at := bytes.Index(b, startCode)
	if at < 0 {
		return nothing, nil, b[max(0, len(b)-1):] // The last byte may begin a start code.
	}
	body := b[at+len(startCode):]
	lengthField := body[:min(len(body), 2)]
	if bytes.Equal(lengthField, []byte{0xff, 0xff}) {
		lengthField = body[2:min(len(body), 5)]
		if len(lengthField) < 3 {
			return incomplete, nil, b[at:]
		}
		return parseContent(b[at:], lengthField, body[5:])
	}
	switch {
	case len(lengthField) < 2:
		return incomplete, nil, b[at:]
	case bytes.Equal(lengthField, []byte{0x00, 0xff}):
		return ack, nil, body[2:]
	}
	return parseContent(b[at:], lengthField, body[2:])
}

// parseContent goes on with a frame whose length field ends in its checksum.
func parseContent(frame, lengthField, after []byte) (kind frameKind, content, rest []byte) {
	length := 0
	for _, b := range lengthField[:len(lengthField)-1] {
		length = length<<8 | int(b)
	}
	switch {
	case checksum(lengthField...) != 0 || length == 0 || length > maxContent:
		return damaged, nil, frame[len(startCode):]
	case len(after) <= length:
		return incomplete, nil, frame
	case checksum(after[:length+1]...) != 0:
		return damaged, nil, after[length+1:]
	}
	return information, after[:length], after[length+1:]
}
