package session

import (
	"encoding/binary"
	"errors"
	"fmt"
)

type frameType uint8

// docs/protocol.md gives each frame's body and rules.
const (
	framePing frameType = iota
	frameOpen
	frameAccept
	frameData
	frameCredit
	frameFin
	frameStop
	frameReset
	frameLabel
	frameBye
	frameKey

	// Types from here up may be added without a new version: a receiver that
	// does not know one skips it.
	firstOptionalFrame frameType = 0x40
	frameYield                   = firstOptionalFrame
	frameSummary                 = firstOptionalFrame + 1

	// hasLength is set in the type byte of every frame but a packet's last.
	hasLength = 0x80
)

// ErrProtocol reports a peer that broke the session protocol.
var ErrProtocol = errors.New("the peer broke the session protocol")

var errFrameCut = violation("a frame is cut short")

func violation(what string) error { return fmt.Errorf("%w: %s", ErrProtocol, what) }

// A streamID is twice a stream's number, plus one if this side opened it. On
// the wire "this side" is the frame's sender, so IDs survive a change of roles.
type streamID uint64

// reversed returns the ID by which the other side knows the stream.
func (id streamID) reversed() streamID { return id ^ 1 }

type frame struct {
	typ    frameType
	stream streamID
	body   []byte
}

func uvarintLen(v uint64) int {
	return len(binary.AppendUvarint(make([]byte, 0, binary.MaxVarintLen64), v))
}

// size is the length of f as a packet's last frame.
func (f frame) size() int { return 1 + uvarintLen(uint64(f.stream)) + len(f.body) }

// lengthSize is what f grows by when another frame follows it.
func (f frame) lengthSize() int { return uvarintLen(uint64(len(f.body))) }

func appendFrames(b []byte, frames []frame) []byte {
	for i, f := range frames {
		if i == len(frames)-1 {
			b = binary.AppendUvarint(append(b, byte(f.typ)), uint64(f.stream))
		} else {
			b = binary.AppendUvarint(append(b, byte(f.typ)|hasLength), uint64(f.stream))
			b = binary.AppendUvarint(b, uint64(len(f.body)))
		}
		b = append(b, f.body...)
	}
	return b
}

// parseFrames accepts exactly what appendFrames makes. The bodies alias b.
func parseFrames(b []byte) ([]frame, error) {
	var frames []frame
	for len(b) > 0 {
		f, rest, err := cutFrame(b)
		if err != nil {
			return nil, err
		}
		frames = append(frames, f)
		b = rest
	}
	return frames, nil
}

func cutFrame(b []byte) (f frame, rest []byte, err error) {
	id, rest, err := cutUvarint(b[1:])
	f = frame{frameType(b[0] &^ hasLength), streamID(id), rest}
	if err != nil || b[0]&hasLength == 0 {
		return f, nil, err
	}
	length, rest, err := cutUvarint(rest)
	switch {
	case err != nil:
		return f, nil, err
	case length > uint64(len(rest)):
		return f, nil, errFrameCut
	case length == uint64(len(rest)):
		return f, nil, violation("a packet's last frame has a length")
	}
	f.body = rest[:length]
	return f, rest[length:], nil
}

// cutUvarint takes a number in its shortest encoding from the front of b.
func cutUvarint(b []byte) (v uint64, rest []byte, _ error) {
	v, n := binary.Uvarint(b)
	switch {
	case n == 0:
		return 0, nil, errFrameCut
	case n < 0:
		return 0, nil, violation("a number has over 64 bits")
	case n != uvarintLen(v):
		return 0, nil, violation("a number is not in its shortest form")
	}
	return v, b[n:], nil
}

func numberFrame(typ frameType, id streamID, n uint64) frame {
	return frame{typ, id, binary.AppendUvarint(nil, n)}
}

// number reads a body that is one number.
func (f frame) number() (uint64, error) {
	v, rest, err := cutUvarint(f.body)
	if len(rest) > 0 {
		return 0, violation("a frame has bytes after its number")
	}
	return v, err
}

// A packer fills one packet.
type packer struct {
	frames []frame
	room   int // for one more frame, as the last
}

func (p *packer) add(f frame) bool {
	if f.size() > p.room {
		return false
	}
	p.frames = append(p.frames, f)
	p.room -= f.size() + f.lengthSize()
	return true
}

// addData adds as much of data as fits, and returns how much that was.
func (p *packer) addData(id streamID, data []byte) int {
	n := min(len(data), p.room-frame{stream: id}.size())
	if n <= 0 {
		return 0
	}
	p.add(frame{frameData, id, data[:n:n]})
	return n
}
