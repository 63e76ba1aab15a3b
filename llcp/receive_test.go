package llcp

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"
)

// A Linux peer never sends an oversized frame, so a Unix socket plays the part.
func TestOversizedFrameEndsReading(t *testing.T) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(fds[0])
	defer unix.Close(fds[1])

	r := newFrameReader(4)
	for _, step := range []struct {
		frame, want string
		err         error
	}{{"four", "four", nil}, {"five!", "", ErrOverrun}, {"ok", "", ErrOverrun}} {
		if _, err := unix.Write(fds[0], []byte(step.frame)); err != nil {
			t.Fatal(err)
		}
		if got, _, err := r.next(descriptor(fds[1])); string(got) != step.want || !errors.Is(err, step.err) {
			t.Errorf("%q read as %q, %v; want %q, %v", step.frame, got, err, step.want, step.err)
		}
	}
}
