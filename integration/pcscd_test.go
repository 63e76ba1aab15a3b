package integration

import (
	"context"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/pcsctest"
)

// newPCSC prepares a pcscd for the daemons that start from now on.
func (w *world) newPCSC(readers ...string) *pcsctest.Server {
	testrig.Needs(w, "pcscd")
	server, err := pcsctest.New(w.dir, readers...)
	w.must(err)
	w.Cleanup(server.Kill)
	w.env = []string{server.Env()}
	return server
}

func (w *world) dialPCSC(server *pcsctest.Server) *pcscd.Client {
	client, err := pcscd.Dial(w.ctx, server.Socket)
	w.must(err)
	return client
}

func (w *world) awaitSlot(server *pcsctest.Server, slot int, hasCard bool) {
	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	seen := false
	err := pcscd.Watch(ctx, server.Socket, func(readers []pcscd.Reader) {
		if len(readers) > slot && readers[slot].HasCard == hasCard {
			seen = true
			cancel()
		}
	})
	if !seen {
		w.Fatal(err)
	}
}

func (w *world) awaitEmpty(server *pcsctest.Server, slot int) { w.awaitSlot(server, slot, false) }

func hasReaders(want string) func(report.Status) bool {
	return func(s report.Status) bool {
		var got []string
		for _, a := range s.Adapters {
			got = append(got, a.Name+"="+a.Reader)
		}
		return strings.Join(got, ";") == want
	}
}

func TestReadersComeAndGo(t *testing.T) {
	w := newWorld(t)
	server := w.newPCSC("Desk PICC", "Wall Unit", "Desk SAM")
	all, named := w.start("all", "--transport", "pcsc"), w.start("named", "--transport", "pcsc:wall,name=Door", "--transport", "pcsc:desk")
	w.await(all, firstAdapterIs("absent", "pcscd is not running"))
	w.must(server.Start())
	w.await(all, hasReaders("pcsc0=Desk PICC 00 00;pcsc0_1=Desk PICC 00 01"))
	w.await(named, hasReaders("Door=Wall Unit 00 00;Door_1=Wall Unit 00 01;pcsc0=Desk PICC 00 00;pcsc0_1=Desk PICC 00 01"))
	if got := w.await(all, firstAdapterIs("polling", "")).Adapters[0].Error; got != "" {
		t.Errorf("a reader that has come still has the error %q", got)
	}
	server.Kill()
	w.must(server.SetReaders("Wall Unit"))
	w.must(server.Start())
	w.await(all, firstAdapterIs("absent", "pcscd has no contactless reader"))
	w.await(named, hasReaders("Door=Wall Unit 00 00;Door_1=Wall Unit 00 01;pcsc0="))
}

func TestContactCardsAndKeysAreNeverTouched(t *testing.T) {
	w := newWorld(t)
	server := w.newPCSC(pcsctest.Contactless, "Yubico YubiKey FIDO+CCID", "Generic Smart Card Reader", "Other PICC")
	w.must(server.Start())
	w.start("a", "--transport", "pcsc")
	var spies []*pcsctest.Spy
	for slot, card := range map[int]pcsctest.Card{0: contactCard, 1: memoryTag, 2: bareCard, 4: bankCard} {
		spy := &pcsctest.Spy{Antenna: card}
		detach := server.Attach(slot, spy)
		w.Cleanup(func() { w.must(detach()) })
		w.awaitSlot(server, slot, true)
		spies = append(spies, spy)
	}
	// This card shows that the daemon has had its chance with the others.
	last := &pcsctest.Spy{Antenna: bankCard}
	detach := server.Attach(6, last)
	w.must(last.AwaitPolls(w.ctx, 8))
	if w.must(detach()); len(last.Exchanges()) != 1 {
		t.Errorf("a contactless card got %x", last.Exchanges())
	}
	for _, spy := range spies {
		if got := spy.Exchanges(); len(got) > 0 {
			t.Errorf("%+v got %x", spy.Antenna, got)
		}
	}
}

func TestACardInUseIsLeftToItsProgram(t *testing.T) {
	w := newWorld(t)
	server, spy := w.newPCSC(pcsctest.Contactless), &pcsctest.Spy{Antenna: bankCard}
	w.must(server.Start())
	detach := server.Attach(0, spy)
	w.Cleanup(func() { w.must(detach()) })
	w.awaitSlot(server, 0, true)
	held, err := w.dialPCSC(server).Connect(pcsctest.Contactless + " 00 00")
	w.must(err)
	a := w.start("a", "--transport", "pcsc")
	if w.await(a, firstAdapterIs("polling", "another program is using the card")); len(spy.Exchanges()) > 0 {
		t.Errorf("the card got %x", spy.Exchanges())
	}
	held.Leave()
	w.await(a, firstAdapterIs("polling", "another kind of card"))
}
