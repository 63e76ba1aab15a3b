package text

import (
	"fmt"
	"strings"
	"testing"
)

func TestTailKeepsTheEndAsText(t *testing.T) {
	for _, c := range []struct {
		written, want string
		cut           bool
	}{
		{"a\tb\r\nc\rd\n", "a\tb\nc\nd\n", false},
		{"\x1b[31mred\x1b[0m \x1b]0;title\a \u009b\u202e\xff", "red \ufffd]0;title\ufffd \ufffd\ufffd\ufffd", false},
		{strings.Repeat("x", TailSize), strings.Repeat("x", TailSize), false},
		{strings.Repeat("€", 2000), strings.Repeat("€", TailSize/3), true},
		{strings.Repeat("\x00", 2000), strings.Repeat("\ufffd", TailSize/3), true},
	} {
		var tail Tail
		for _, b := range []byte(c.written) {
			_, _ = tail.Write([]byte{b})
		}
		if tail.String() != c.want || tail.IsCut() != c.cut {
			t.Errorf("%.40q gave %.40q, of %d bytes; cut is %v", c.written, tail.String(), len(tail.String()), tail.IsCut())
		}
	}
}

func TestCleanWriterJoinsTheBytesOfACharacter(t *testing.T) {
	var shown strings.Builder
	w := NewCleanWriter(&shown)
	for _, b := range []byte("ü\t\x1b[2J\u009b\xff\r\n") {
		fmt.Fprintf(w, "%s", []byte{b})
	}
	if want := "ü\t\ufffd[2J\ufffd\ufffd\r\n"; shown.String() != want {
		t.Errorf("got %q, want %q", shown.String(), want)
	}
}
