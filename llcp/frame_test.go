package llcp

import (
	"bytes"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestParseFrame(t *testing.T) {
	for captured, want := range map[string]Frame{
		"\x00\x00\x00\x00":       {Direction: Received, Type: SYMM, Payload: []byte{}},
		"\x01\x01\x44\xd0hi":     {Direction: Sent, Destination: 17, Source: 16, Type: UI, Payload: []byte("hi")},
		"\x00\x00\x43\x20\x10hi": {Direction: Received, Destination: 16, Source: 32, Type: I, Payload: []byte("hi")},
		"\x00\x00\xff\x7f":       {Direction: Received, Destination: 63, Source: 63, Type: RR, Payload: []byte{}},
	} {
		want.PDU = []byte(captured[captureHeaderSize:])
		got, err := parseFrame([]byte(captured))
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Errorf("%x: %v %s", captured, err, diff)
		}
	}
	if f, err := parseFrame([]byte{0, 0, 0}); err == nil {
		t.Errorf("half a header parsed as %+v", f)
	}
}

func FuzzParseFrame(f *testing.F) {
	f.Add([]byte("\x00\x00\x43\x20\x10hi"))
	f.Fuzz(func(t *testing.T, captured []byte) {
		frame, err := parseFrame(captured)
		if err != nil {
			return
		}
		header := []byte{byte(frame.Destination)<<2 | byte(frame.Type)>>2, byte(frame.Type)<<6 | byte(frame.Source)}
		if !bytes.HasPrefix(frame.PDU, header) || !bytes.HasSuffix(frame.PDU, frame.Payload) {
			t.Errorf("%x parsed as %+v", captured, frame)
		}
	})
}
