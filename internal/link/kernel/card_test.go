package kernel

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

var (
	fixedUID, randomUID = []byte{0x3a, 1, 2, 3}, []byte{0x08, 1, 2, 3}
	refusal, welcome    = []byte{0x6a, 0x82}, []byte{0x01, 0xf7, 0x03, 0xec, 0x90, 0x00}
)

type fakeCard struct{ *fakeMachine }

func (b *fakeMachine) dialCard(_, _ uint32) (cardConn, error) {
	b.locked(func() { b.hasCard = true })
	return fakeCard{b}, nil
}

func (b *fakeMachine) DeactivateTarget(_, _ uint32) error {
	b.locked(func() { b.hasCard = false })
	return nil
}

func (c fakeCard) Transmit(context.Context, []byte) (answer []byte, _ error) {
	c.locked(func() { answer = c.cardSays })
	return answer, c.call("select")
}

func (c fakeCard) Close() error {
	c.locked(func() {
		if c.hasCard {
			c.t.Error("the socket was closed before the card was deactivated")
		}
	})
	return nil
}

func withCard(t *testing.T, driver string, role link.Role, uid, answer []byte) *fakeMachine {
	return newFakeMachine(t, func(b *fakeMachine) {
		b.driver, b.role = driver, role
		b.field, b.uid, b.cardSays = nfcnl.ProtocolISO14443A, uid, answer
	})
}

func TestOnlyNCIReadsCards(t *testing.T) {
	for _, driver := range []string{"nxp-nci_i2c", noParent, "port100", "novel"} {
		synctest.Test(t, func(t *testing.T) {
			b := withCard(t, driver, link.Initiator, randomUID, welcome)
			if calls := b.after(time.Second, nil); strings.Contains(calls, "select serve") != (driver == "nxp-nci_i2c") {
				t.Errorf("the calls to %q were %q", driver, calls)
			}
		})
	}
}

func TestAnotherCardGetsOneSelectAndLeavesTheAdapterListening(t *testing.T) {
	for role, wantListens := range map[link.Role]int{link.Auto: 21, link.Initiator: 0} {
		synctest.Test(t, func(t *testing.T) {
			b := withCard(t, "nxp-nci_i2c", role, fixedUID, refusal)
			calls := b.after(10500*time.Millisecond, nil)
			b.expect(calls, "", link.Polling, nil)
			if strings.Count(calls, "select") != 1 || strings.Count(calls, "poll") > 22 || strings.Count(calls, "listen") != wantListens {
				t.Errorf("in role %s, the calls were %q", role, calls)
			}
			b.after(2*emptyPoll, func() { b.field = 0 })
			calls = b.after(5*time.Second, func() {
				b.field = nfcnl.ProtocolISO14443A
				b.emit(nfcnl.Event{Kind: nfcnl.TargetsFound})
			})
			if strings.Count(calls, "select") != 1 {
				t.Errorf("when the card came again, the calls were %q", calls)
			}
		})
	}
}

func TestAPhoneIsAskedUntilItsAppIsReady(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := withCard(t, "nxp-nci_i2c", link.Auto, randomUID, refusal)
		if calls := b.after(time.Minute, nil); strings.Count(calls, "select") > 70 {
			t.Errorf("the calls were %q", calls)
		}
		b.expect(b.after(2*time.Second, func() { b.cardSays = welcome }), "", link.Linked, nil)
	})
}
