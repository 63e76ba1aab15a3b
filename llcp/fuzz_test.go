package llcp

import (
	"bytes"
	"testing"
)

func FuzzFrame(f *testing.F) {
	f.Add([]byte("\x00\x01\x43\x10\x00data"))
	f.Fuzz(func(t *testing.T, b []byte) {
		frame, err := parseFrame(b)
		if err == nil && (!bytes.HasSuffix(b, frame.PDU) || !bytes.HasSuffix(frame.PDU, frame.Payload) || frame.Destination > maxSAP) {
			t.Errorf("%x gave %+v", b, frame)
		}
	})
}
