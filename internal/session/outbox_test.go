package session

import (
	"bytes"
	"testing"
)

func TestOutboxSendsAgainWhatWasNotAcknowledged(t *testing.T) {
	var o outbox
	for _, data := range []string{"arrived", "lost and long"} {
		o.sent([]frame{{frameData, 1, []byte(data)}})
	}
	o.queue(frame{typ: frameFin, stream: 1}, atOnce)
	if _, err := o.acknowledge(3); err == nil {
		t.Error("a count beyond what was sent was taken")
	}
	_, err := o.acknowledge(1)
	must(t, err)
	o.restart()
	for _, want := range [][]byte{packet(frame{frameData, 1, []byte("lost and")}), packet(frame{frameData, 1, []byte(" long")}, frame{typ: frameFin, stream: 1}), packet()} {
		if got := packet(o.pack(10)...); !bytes.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
