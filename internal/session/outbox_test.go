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

func TestAFrameThatHasLeftTheOutboxDecidesNothing(t *testing.T) {
	for name, takeOut := range map[string]func(*outbox){
		"packed":  func(o *outbox) { o.pack(100) },
		"dropped": func(o *outbox) { o.restart() },
	} {
		for _, next := range []urgency{atOnce, patiently} {
			var o outbox
			o.queue(frame{typ: frameSummary, body: []byte("summary")}, patiently)
			takeOut(&o)
			o.queue(frame{typ: frameAccept, stream: 1}, next)
			if want := next == patiently; o.canWait() != want {
				t.Errorf("after a frame was %s, the next can wait: got %v, want %v", name, !want, want)
			}
		}
	}
}
