package guarded

import (
	"errors"
	"io"
	"syscall"
	"testing"
)

// pair returns two ends, each of which holds a byte of the other's.
func pair(t *testing.T) (a, b *Conn) {
	a, file, err := Pair(false)
	if err == nil {
		b, err = FromFile(file)
	}
	if err == nil {
		_, err = io.WriteString(a, "line\nrest")
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { a.Close(); b.Close() })
	if line, err := b.ReadLine(100); line != "line\n" || !b.Unread() {
		t.Fatalf("read %q, %v", line, err)
	}
	return a, b
}

func TestOnlyFinishIsACleanEnd(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*Conn) error
		want error
	}{"finish": {(*Conn).Finish, nil}, "close": {(*Conn).Close, syscall.ECONNRESET}} {
		a, b := pair(t)
		_ = c.end(a)
		for _, want := range []string{"rest", ""} { // The kernel reports a reset only once.
			if got, err := io.ReadAll(b); string(got) != want || !errors.Is(err, c.want) {
				t.Errorf("%s: read %q, %v", name, got, err)
			}
		}

		a, b = pair(t)
		_ = a.CloseWrite()
		_, err := io.ReadAll(b)
		go func() { _ = c.end(a) }()
		if got := b.AwaitFinish(); err != nil || !errors.Is(got, c.want) {
			t.Errorf("%s after a half-close: got %v, then %v", name, err, got)
		}
	}
}

func TestLongLineIsRefused(t *testing.T) {
	_, b := pair(t)
	if got, err := b.ReadLine(3); got != "res" || !errors.Is(err, ErrLineTooLong) {
		t.Errorf("read %q, %v", got, err)
	}
}
