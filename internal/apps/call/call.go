// Package call runs a program on the peer over one channel, for nfcsec run and serve. A caller
// starts with [Opening] and [Caller], and a server with [Service]. docs/protocol.md gives the format.
//
// A channel carries one call, and nothing here opens a second channel. So a call runs at most once.
// Only a frame ends the input or gives a status, so the end of a channel never passes for either.
//
// The package knows no daemon and starts no process, and builds for any system.
package call

import (
	"bufio"
	"compress/flate"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// greeting starts each direction. Its line feed makes a service that reads lines answer at once.
const greeting = "call/1\n"

const (
	maxBody    = 16 << 10 // of a frame, after decompression
	maxWords   = 2048     // bytes, with one more for each word
	maxMessage = 600      // bytes of a failure's text
)

// A kind is the first byte of a frame.
type kind byte

// The caller's frames, and then the server's.
const (
	wordsFrame kind = 'W'
	inputFrame kind = 'I'
	endFrame   kind = 'Z'

	startedFrame kind = 'S'
	outputFrame  kind = 'O'
	errorsFrame  kind = 'E'
	exitFrame    kind = 'X'
	failureFrame kind = 'F'
)

// ProgramFailed is the code of a program that has ended by itself, and not with the status 0.
const ProgramFailed fault.Code = "program-failed"

// failureCodes are those that a server may give.
var failureCodes = []fault.Code{fault.BadRequest, fault.Refused, fault.Limit, fault.Timeout, fault.Cancelled, fault.Failed, ProgramFailed}

var (
	errNotACall = fault.New(fault.BadRequest, "the other side does not speak this version of the call protocol; use nfcsec run on one side and nfcsec serve on the other")
	errGarbled  = errors.New("the peer broke the rules of the call protocol")
	errCutShort = errors.New("the peer closed the channel in the middle of the call")
)

type frame struct {
	kind kind
	body []byte
}

func (f frame) encode() []byte {
	header := binary.BigEndian.AppendUint16([]byte{byte(f.kind)}, uint16(len(f.body)))
	return append(header, f.body...)
}

// firstBytes returns the start of a direction, which is not compressed.
func firstBytes(f frame) []byte { return append([]byte(greeting), f.encode()...) }

// wellFormed reports whether the frame is of a known kind, with a body that fits that kind.
func (f frame) wellFormed() bool {
	size := len(f.body)
	switch f.kind {
	case wordsFrame:
		return size == 0 || size <= maxWords && f.body[size-1] == 0
	case inputFrame, outputFrame, errorsFrame, failureFrame:
		return size > 0
	case endFrame, startedFrame:
		return size == 0
	case exitFrame:
		return size == 1
	}
	return false
}

// A frameReader reads one direction of a call, in a fixed amount of memory.
type frameReader struct {
	source io.Reader
	buffer [maxBody]byte
}

// readFirst reads the greeting and the first frame, and returns a reader of the frames that follow.
func readFirst(channel io.Reader) (frame, *frameReader, error) {
	plain := bufio.NewReader(channel)
	for _, want := range []byte(greeting) {
		got, err := plain.ReadByte()
		if err != nil {
			return frame{}, nil, explainReadError(err)
		}
		if got != want {
			return frame{}, nil, errNotACall
		}
	}
	r := &frameReader{source: plain}
	first, err := r.next()
	r.source = flate.NewReader(plain)
	return first, r, err
}

// next returns a well-formed frame, whose body is valid until the next call. The error is never io.EOF.
func (r *frameReader) next() (frame, error) {
	var header [3]byte
	if _, err := io.ReadFull(r.source, header[:]); err != nil {
		return frame{}, explainReadError(err)
	}
	size := binary.BigEndian.Uint16(header[1:])
	if size > maxBody {
		return frame{}, errGarbled
	}
	f := frame{kind(header[0]), r.buffer[:size]}
	if _, err := io.ReadFull(r.source, f.body); err != nil {
		return frame{}, explainReadError(err)
	}
	if !f.wellFormed() {
		return frame{}, errGarbled
	}
	return f, nil
}

func explainReadError(err error) error {
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errCutShort
	case errors.As(err, new(flate.CorruptInputError)):
		return errGarbled
	}
	return err
}

func encodeWords(words []string) frame {
	f := frame{kind: wordsFrame}
	for _, word := range words {
		f.body = append(f.body, word+"\x00"...)
	}
	return f
}

func decodeWords(f frame) []string {
	words := strings.Split(string(f.body), "\x00")
	return words[:len(words)-1]
}

func encodeFailure(err error) frame {
	failure := fault.From(err)
	return frame{failureFrame, []byte(string(failure.Code) + " " + failure.Words(maxMessage))}
}

func decodeFailure(f frame) error {
	word, message, _ := strings.Cut(string(f.body), " ")
	code := fault.Code(word)
	if !slices.Contains(failureCodes, code) {
		code = fault.Failed
	}
	return fault.New(code, "on the peer, "+text.Clean(message, maxMessage))
}
