package isodep

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

func TestAnotherCardIsAskedOnceEachTimeItComes(t *testing.T) {
	bank, other := []byte{0x3a, 1, 2, 3}, []byte{0x08, 1, 2, 3, 4, 5, 6}
	for _, answer := range []string{"6a82", ""} {
		var cards Cards
		for _, uid := range [][]byte{bank, other} {
			if !cards.MayAsk(uid) {
				t.Errorf("the new card %x is not asked", uid)
			}
			_, _ = cards.Select(uid, "reader", answering(answer), nil)
		}
		cards.Present(other, bank)
		if cards.MayAsk(bank) || cards.MayAsk(other) {
			t.Errorf("a card that answered %q is asked again", answer)
		}
		cards.Present(other)
		if !cards.MayAsk(bank) || cards.MayAsk(other) {
			t.Error("only the card that was lifted should be asked again")
		}
	}
}

func TestTheMemoryOfCardsIsBounded(t *testing.T) {
	var cards Cards
	for i := range 10 * maxOthers {
		_, _ = cards.Select([]byte{1, 2, 3, byte(i)}, "reader", answering("6a82"), nil)
	}
	if len(cards.others) != maxOthers {
		t.Errorf("it has %d cards", len(cards.others))
	}
}

func TestAPhoneIsAskedUntilItsAppIsReady(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var cards Cards
		uid := []byte{0x08, 0, 0, 0}
		for _, pause := range []time.Duration{50, 100, 200, 400, 800, 1000, 1000} {
			_, err := cards.Select(uid, "reader", answering("6a82"), nil)
			if isQuiet := errors.Is(err, link.ErrLost); isQuiet != (pause < 1000) || !isQuiet && !errors.Is(err, ErrOtherCard) {
				t.Errorf("before a pause of %d ms, the error is %v", pause, err)
			}
			uid[3]++
			cards.Present(uid)
			time.Sleep(pause*time.Millisecond - time.Nanosecond)
			tooSoon := cards.MayAsk(uid)
			time.Sleep(time.Nanosecond)
			if tooSoon || !cards.MayAsk(uid) {
				t.Errorf("the pause is not %d ms", pause)
			}
		}
		_, _ = cards.Select(uid, "reader", answering("6a82"), nil)
		cards.Present()
		if !cards.MayAsk(uid) {
			t.Error("the next touch has to wait")
		}
	})
}
