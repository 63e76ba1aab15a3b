package exchange

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

func TestSetupCodeIsUselessToADeviceInTheMiddle(t *testing.T) {
	pass := func(to, from *session.Stream) { go func() { _, _ = io.Copy(to, from) }() }
	for name, meddle := range map[string]func(fromA, toB *session.Stream){
		"passes it on":  func(fromA, toB *session.Stream) { pass(fromA, toB); pass(toB, fromA) },
		"sends it back": func(fromA, toB *session.Stream) { pass(fromA, fromA); pass(toB, toB) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				x, fromA, toB, y := relayed(t)
				meddle(fromA, toB)
				results := make(chan error, 2)
				for _, st := range []*session.Stream{x, y} {
					go func() {
						results <- pairingOn(st).ByCode(t.Context(), []byte("the same code"), func() { t.Error("it was taken as proved") })
					}()
				}
				for range 2 {
					if err := <-results; !errors.As(err, new(*WrongCodeError)) {
						t.Errorf("got %v", err)
					}
				}
			})
		})
	}
}

func TestProofCoversBothIDs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opened, accepted := streamOn(t, newAir())
		honest, mistaken := pairingOn(opened), pairingOn(accepted)
		mistaken.OwnID = strings.Repeat("0", 64)
		go func() { _ = mistaken.ByCode(t.Context(), []byte("code"), func() {}) }()
		if err := honest.ByCode(t.Context(), []byte("code"), func() {}); !errors.As(err, new(*WrongCodeError)) {
			t.Errorf("got %v", err)
		}
	})
}
