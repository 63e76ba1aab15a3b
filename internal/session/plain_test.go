package session

import (
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/secure"
)

func TestPlainPacketAvoidsAnUnsendableLength(t *testing.T) {
	d := newDevice(t)
	c, _ := d.manager.OpenPlain().Start(secure.SCH{FrameData: 200, Unsendable: link.Lengths{First: 5, Step: 64}}, false)
	_, err := (<-d.incoming).Write([]byte("hello"))
	must(t, err)
	for _, want := range []string{"hell", "o", ""} {
		if got, err := c.Next(time.Now(), false); string(got) != want || err != nil {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}
