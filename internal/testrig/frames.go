package testrig

import "encoding/binary"

// A Frame is one frame of a session's packet. Tests parse packets for themselves, from
// docs/protocol.md, so that they do not depend on the code that they check.
type Frame struct {
	Type   byte
	Stream uint64
	Body   []byte
}

// The types of frame that tests look for.
const (
	FramePing   = 0
	FrameOpen   = 1
	FrameAccept = 2
	FrameData   = 3
	FrameFin    = 5
	FrameStop   = 6
	FrameKey    = 10
)

// ParseFrames returns the frames of a packet, and panics if it is malformed.
func ParseFrames(packet []byte) (frames []Frame) {
	for b := packet[1:]; len(b) > 0; {
		f := Frame{Type: b[0] & 0x7f}
		hasLength := b[0]&0x80 != 0
		stream, n := binary.Uvarint(b[1:])
		b = b[1+n:]
		length := uint64(len(b))
		if hasLength {
			length, n = binary.Uvarint(b)
			b = b[n:]
		}
		f.Stream, f.Body, b = stream, b[:length], b[length:]
		frames = append(frames, f)
	}
	return frames
}
