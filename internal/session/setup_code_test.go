package session

import (
	"errors"
	"io"
	"testing"
	"testing/synctest"
)

func TestSetupCodeIsUselessToADeviceInTheMiddle(t *testing.T) {
	pass := func(to, from *Stream) { go func() { _, _ = io.Copy(to, from) }() }
	for name, meddle := range map[string]func(fromA, toB *Stream){
		"passes it on":  func(fromA, toB *Stream) { pass(fromA, toB); pass(toB, fromA) },
		"sends it back": func(fromA, toB *Stream) { pass(fromA, fromA); pass(toB, toB) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, left, right, b := newDevice(t), newDevice(t), newDevice(t), newDevice(t)
				tap(t, newAir(249, 10_000), a, left)
				tap(t, newAir(249, 10_000), right, b)
				x, fromA := open(t, <-a.sessions, left)
				toB, y := open(t, <-right.sessions, b)
				meddle(fromA, toB)
				results := make(chan error, 2)
				for _, st := range []*Stream{x, y} {
					go func() {
						results <- st.PairByCode(t.Context(), []byte("the same code"), func() { t.Error("it was taken as proved") }, func() error { return nil })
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
