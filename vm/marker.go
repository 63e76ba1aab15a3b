package vm

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
)

const relayChunk = 32 << 10

// endMarker follows the command's output on each port, and is followed by the
// exit status. Seeing it proves that the command finished and that none of its
// output is still on the way.
type endMarker []byte

// newEndMarker starts with a byte that UTF-8 never has, so text is never held back
// as the possible start of a marker.
func newEndMarker() endMarker { return endMarker("\xff" + rand.Text()) }

// relay copies r to w up to the marker, and returns the status after it.
func (m endMarker) relay(w io.Writer, r io.Reader) (int, error) {
	var pending []byte
	chunk := make([]byte, relayChunk)
	for {
		n, readErr := r.Read(chunk)
		pending = append(pending, chunk[:n]...)
		text, rest, found := bytes.Cut(pending, m)
		if !found && readErr == nil {
			text = text[:len(text)-m.startedIn(text)]
		}
		if len(text) > 0 {
			if _, err := w.Write(text); err != nil {
				return 0, err
			}
		}
		if found {
			var status int
			if _, err := fmt.Fscanln(io.MultiReader(bytes.NewReader(rest), r), &status); err != nil {
				return 0, ErrUnfinished
			}
			return status, nil
		}
		if readErr != nil {
			return 0, ErrUnfinished
		}
		pending = pending[len(text):]
	}
}

// startedIn returns how many bytes at the end of b could begin the marker.
func (m endMarker) startedIn(b []byte) int {
	if i := bytes.LastIndexByte(b, m[0]); i >= 0 && bytes.HasPrefix(m, b[i:]) {
		return len(b) - i
	}
	return 0
}
