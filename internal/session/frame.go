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

func violation(what string) error { return fmt.Errorf("%w: %s", ErrProtocol, what) }

// A streamID is twice a stream's number, plus one if this side opened it. On
// the wire "this side" is the frame's sender, so IDs survive a change of roles.
type streamID uint64

func (id streamID) local() bool { return id&1 == 1 }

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
		id, rest, ok := cutUvarint(b[1:])
		length := uint64(len(rest))
		if ok && b[0]&hasLength != 0 {
			length, rest, ok = cutUvarint(rest)
			ok = ok && length < uint64(len(rest))
		}
		if !ok {
			return nil, violation("a frame is cut short")
		}
		frames = append(frames, frame{frameType(b[0] &^ hasLength), streamID(id), rest[:length]})
		b = rest[length:]
	}
	return frames, nil
}

// cutUvarint takes a number in its shortest encoding from the front of b.
func cutUvarint(b []byte) (v uint64, rest []byte, ok bool) {
	v, n := binary.Uvarint(b)
	if n != uvarintLen(v) {
		return 0, nil, false
	}
	return v, b[n:], true
}

func numberFrame(typ frameType, id streamID, n uint64) frame {
	return frame{typ, id, binary.AppendUvarint(nil, n)}
}

// number reads a body that is one number.
func (f frame) number() (uint64, error) {
	v, rest, ok := cutUvarint(f.body)
	if !ok || len(rest) > 0 {
		return 0, violation("a frame has a bad number")
	}
	return v, nil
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
