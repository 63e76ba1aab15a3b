package call

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"io"
	"strings"
	"testing"
)

// withStored appends frames as one stored DEFLATE block, so that the fuzzer reaches inside the compression.
func withStored(plain, frames []byte) []byte {
	if len(frames) == 0 {
		return plain
	}
	size := uint16(len(frames))
	header := binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16([]byte{0}, size), ^size)
	return bytes.Join([][]byte{plain, header, frames[:size]}, nil)
}

// split is a second, simpler reader. It returns the kinds of a direction's whole frames, and their bodies by kind.
func split(stream []byte) (kinds string, bodies map[kind]string) {
	bodies = map[kind]string{}
	take := func(b []byte) (rest []byte, whole bool) {
		if len(b) < 3 {
			return nil, false
		}
		end := 3 + int(b[1])<<8 + int(b[2])
		if len(b) < end {
			return nil, false
		}
		kinds += string(rune(b[0]))
		if !strings.ContainsAny(kinds[:len(kinds)-1], "XZ") {
			bodies[kind(b[0])] += string(b[3:end])
		}
		return b[end:], true
	}
	packed, more := take(bytes.TrimPrefix(stream, []byte(greeting)))
	frames, _ := io.ReadAll(flate.NewReader(bytes.NewReader(packed)))
	for more {
		frames, more = take(frames)
	}
	return kinds, bodies
}

func FuzzRequest(f *testing.F) {
	whole, _ := Opening([]string{"a", ""}, []byte("hello hello hello"), true)
	f.Add(whole, []byte{})
	f.Add([]byte(greeting+"W\x00\x00"), []byte("I\x00\x02hiZ\x00\x00"))
	f.Fuzz(func(t *testing.T, plain, frames []byte) {
		request := withStored(plain, frames)
		answer, inputEnded := answerTo(request)
		stdout, _, _, err := hear(answer)
		kinds, bodies := split(request)
		afterInput := strings.TrimLeft(strings.TrimPrefix(kinds, "W"), "I")
		if inputEnded && (!strings.HasPrefix(afterInput, "Z") || stdout != bodies[inputFrame]) {
			t.Errorf("the frames %q ended the input at %q", kinds, stdout)
		}
		if inputEnded != (err == nil) {
			t.Errorf("the frames %q gave %v", kinds, err)
		}
	})
}

func FuzzAnswer(f *testing.F) {
	request, _ := Opening(nil, []byte("hello hello hello"), true)
	whole, _ := answerTo(request)
	f.Add(whole, []byte{})
	f.Add([]byte(greeting+"S\x00\x00"), []byte("O\x00\x02hiE\x00\x01!X\x00\x01\x03"))
	f.Add([]byte(greeting+"F\x00\x0blimit \x1b[2J\n"), []byte{})
	f.Fuzz(func(t *testing.T, plain, frames []byte) {
		answer := withStored(plain, frames)
		stdout, stderr, status, err := hear(answer)
		kinds, bodies := split(answer)
		if err != nil {
			if strings.ContainsAny(err.Error(), "\x1b\n\r") || len(err.Error()) > 2*maxMessage {
				t.Errorf("the error is %q", err)
			}
			return
		}
		if bodies[exitFrame] != string([]byte{byte(status)}) || stdout != bodies[outputFrame] || stderr != bodies[errorsFrame] {
			t.Errorf("the frames %q gave %q, %q and %d", kinds, stdout, stderr, status)
		}
	})
}
