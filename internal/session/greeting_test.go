package session

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

func FuzzGreeting(f *testing.F) {
	binding := make([]byte, bindingLen)
	for _, offers := range []int{0, maxOffers, maxOffers + 1} {
		f.Add(greeting{version, make([]byte, nonceLen), make([]offer, offers), make([]byte, offers)}.encode(binding), offers > 0)
	}
	f.Fuzz(func(t *testing.T, packet []byte, sender bool) {
		g, parseErr := parseGreeting(packet, binding)
		if parseErr == nil && (len(g.offers) > maxOffers || !bytes.HasPrefix(packet, greeting{g.version, g.nonce, g.offers, nil}.encode(binding)) || !bytes.Contains(packet, g.summary)) {
			t.Errorf("%x was read as %+v", packet, g)
		}
		c := newDevice(t).startConn(secure.SCH{Info: nfcsec.Info{Binding: binding}, Sender: sender, FrameData: 231, MaxData: 482, FrameSize: 251})
		_, err := c.Next(time.Now(), false)
		must(t, err)
		err = c.Receive(time.Now(), packet)
		switch {
		case parseErr == nil && (err != nil || c.session == nil):
			t.Errorf("%x began no session: %v", packet, err)
		case parseErr != nil && len(packet) > 0 && (!errors.Is(err, ErrProtocol) || c.session != nil):
			t.Errorf("%x was not refused: %v", packet, err)
		}
	})
}
