package exchange

import (
	"errors"
	"io"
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
						results <- PairByCode(t.Context(), st, []byte("the same code"), func() { t.Error("it was taken as proved") }, func() error { return nil })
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
