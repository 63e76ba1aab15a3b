//go:build vm

package integration

import (
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

func onNCI(t *testing.T) (*world, *emu.Air) {
	r, w := plugReaders(t, emu.NCI), newWorld(t)
	w.b = w.start("b", "--adapter", r.plugged[0].Name)
	return w, &r.Air
}

// TestVMPhone is a short cut through TestVMLongPhone.
func TestVMPhone(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		t.Run("set-up", func(t *testing.T) {
			i := newInstallation(onNCI(t))
			i.testBankCardInBetween()
			i.serveEcho()
			i.runService()
		})
		t.Run("an initiator beside a bank card", func(t *testing.T) {
			w, air := onNCI(t)
			air.SetBankCard(0, new(emu.BankCard))
			w.await(w.b, firstAdapterIs("polling", "another kind of card"))
			w.a = w.startOnBoard(air, 1, emu.PN532Options{}, "a", "--role", "initiator")
			w.exchange(w.a, w.b, "beside", 1000)
		})
		t.Run("a board in role card", func(t *testing.T) {
			w, air := onNCI(t)
			w.a = w.start("a", "--transport", w.plugBoard(air, 1, emu.PN532Options{}, "a")+",role=card")
			w.exchange(w.a, w.b, "card", 3000)
			w.must(w.b.Stop()) // A stop on a live link must not leave the driver stuck.
			w.must(w.b.Start(w.ctx))
			if w.await(w.b, testrig.Linked); strings.Contains(w.b.Log(), "the driver does not answer") {
				t.Error("the driver was stuck")
			}
		})
	})
}

func TestVMLongPhone(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		w, air := onNCI(t)
		testPhone(w, air, 1)
	})
}
