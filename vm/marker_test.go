package vm

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestRelay(t *testing.T) {
	const marker = "\xffEND"
	for _, tc := range []struct {
		port, output string
		status       int
		err          error
	}{
		{"text" + marker + "0\n", "text", 0, nil},
		{"\xffE\xff" + marker + "137\n", "\xffE\xff", 137, nil},
		{"text\xffEN", "text\xffEN", 0, ErrUnfinished},
		{"text" + marker, "text", 0, ErrUnfinished},
	} {
		for _, r := range []io.Reader{strings.NewReader(tc.port), iotest.OneByteReader(strings.NewReader(tc.port))} {
			var output strings.Builder
			status, err := endMarker(marker).relay(&output, r)
			if output.String() != tc.output || status != tc.status || !errors.Is(err, tc.err) {
				t.Errorf("%q: got %q, %d, %v", tc.port, &output, status, err)
			}
		}
	}
}
