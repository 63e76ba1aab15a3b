package exchange

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/session"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

var errDisk = errors.New("the disk is full")

var kindsOfPairing = map[string]func(context.Context, Pairing) error{
	"digits": func(ctx context.Context, p Pairing) error {
		_, err := p.ByDigits(ctx, func(context.Context, string) (bool, error) { return true, nil })
		return err
	},
	"code": func(ctx context.Context, p Pairing) error { return p.ByCode(ctx, []byte("code"), func() {}) },
}

func TestEachSideHearsWhatBecameOfTheOther(t *testing.T) {
	for kind, pair := range kindsOfPairing {
		for name, c := range map[string]struct {
			spoil        func(*Pairing)
			told         error
			othersStored bool
		}{
			"it would refuse":         {func(p *Pairing) { p.Check = func() error { return errDisk } }, ErrPeerCannotStore, false},
			"it fails all the same":   {func(p *Pairing) { p.Store = func() error { return errDisk } }, ErrPeerDidNotStore, true},
			"it dies while it stores": {func(p *Pairing) { p.Store = func() error { return dieSlowly(p.Stream) } }, ErrUnconfirmed, true},
		} {
			for _, spoilOpener := range []bool{true, false} {
				t.Run(fmt.Sprint(kind, ", ", name, ", opener ", spoilOpener), func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) {
						x, y := streamOn(t, newAir())
						if spoilOpener {
							x, y = y, x
						}
						other, spoilt, stored := pairingOn(x), pairingOn(y), false
						other.Store = func() error { stored = true; return nil }
						c.spoil(&spoilt)
						own := testrig.Background(func() error { return pair(t.Context(), spoilt) })
						if told, own := pair(t.Context(), other), own(); !errors.Is(told, c.told) || !errors.Is(own, errDisk) || stored != c.othersStored {
							t.Errorf("it got %v; the other got %v, and stored: %v", own, told, stored)
						}
					})
				})
			}
		}
	}
}

func dieSlowly(st *session.Stream) error {
	time.Sleep(time.Second)
	st.Reset(session.Aborted)
	return errDisk
}
