package session

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

func FuzzGreeting(f *testing.F) {
	binding := make([]byte, bindingLen)
	for _, offers := range []int{0, maxOffers, maxOffers + 1} {
		g := greeting{version: version, nonce: make([]byte, nonceLen), offers: make([]offer, offers), summary: make([]byte, offers)}
		f.Add(g.encode(binding), offers > 0)
		g.wantsKey, g.keyName, g.unheard, g.packet = true, make([]byte, hybrid.NameLen), make([]secure.Name, offers), []byte{0, byte(frameKey), 0, 1}
		f.Add(g.encode(binding), offers == 0)
	}
	f.Fuzz(func(t *testing.T, packet []byte, sender bool) {
		g, parseErr := parseGreeting(packet, binding)
		head := greeting{version: g.version, nonce: g.nonce, offers: g.offers}
		if parseErr == nil && (len(g.offers) > maxOffers || !bytes.HasPrefix(packet, head.encode(binding)) || !bytes.Contains(packet, g.summary) || !bytes.Contains(packet, g.keyName) || !bytes.HasSuffix(packet, g.packet)) {
			t.Errorf("%x was read as %+v", packet, g)
		}
		c := newDevice(t).startConn(secure.SCH{Info: nfcsec.Info{Binding: binding, PeerKey: binding}, Sender: sender, FrameData: 231, MaxData: 482, FrameSize: 251})
		_, err := c.Next(time.Now(), false)
		must(t, err)
		err = c.Receive(time.Now(), bytes.Clone(packet))
		switch {
		case parseErr == nil && (err != nil && len(g.packet) == 0 || c.session == nil):
			t.Errorf("%x began no session: %v", packet, err)
		case parseErr == nil && g.wantsKey && (c.session.key.state != keyAgreed || c.hybrid.Ready() || len(c.session.streams.flows) > 0):
			t.Errorf("%x got past the key exchange", packet)
		case parseErr != nil && len(packet) > 0 && (!errors.Is(err, ErrProtocol) || c.session != nil):
			t.Errorf("%x was not refused: %v", packet, err)
		}
	})
}

func TestARefusedGreetingNamesItsCause(t *testing.T) {
	good := greeting{version: version, nonce: make([]byte, nonceLen)}
	with := func(change func(*greeting)) []byte {
		g := good
		change(&g)
		return g.encode(someBinding)
	}
	for want, packet := range map[string][]byte{
		"no greeting":    []byte("what a program wrote on a peer with --plain"),
		"does not match": good.encode(make([]byte, bindingLen)),
		"has 5 offers":   with(func(g *greeting) { g.offers = make([]offer, 5) }),
		"has version 0":  with(func(g *greeting) { g.version = 0 }),
		"cut short":      with(func(g *greeting) { g.offers = make([]offer, 1) })[:headLen+1],
	} {
		_, err := parseGreeting(packet, someBinding)
		if !errors.Is(err, ErrProtocol) || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
		advice := string(fault.From(err).Advice)
		if strings.Contains(advice, "--plain") != (want == "no greeting") {
			t.Errorf("%q has the advice %q", want, advice)
		}
	}
}
