package relay_test

import (
	"errors"
	"io"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

func TestHowAProgramsEndReachesThePeer(t *testing.T) {
	for name, c := range map[string]struct {
		guard bool
		end   func(*inproc.End) error
		want  error // what the peer's program reads after the data
	}{
		"half-close":          {true, (*inproc.End).CloseWrite, nil},
		"close":               {true, (*inproc.End).Finish, nil},
		"death":               {true, (*inproc.End).Close, syscall.ECONNRESET},
		"death without guard": {false, (*inproc.End).Close, nil},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b, r := inproc.NewDevice(t, "a"), inproc.NewDevice(t, "b"), broker.Request{Name: "x"}
				inproc.Tap(inproc.NewAir(), a, b)
				daemon, writer := inproc.Pipe()
				go func() {
					if ch, err := a.Broker.Connect(t.Context(), r); err == nil {
						ch.Serve(t.Context(), daemon, c.guard)
					}
				}()
				ch, err := b.Broker.Accept(t.Context(), r)
				if err != nil {
					t.Fatal(err)
				}
				_, err = io.WriteString(writer, "data")
				if err := errors.Join(err, c.end(writer)); err != nil {
					t.Fatal(err)
				}
				if got := testrig.Expect(b.Serve(ch), []byte("data")); !errors.Is(got, c.want) {
					t.Errorf("got %v, want %v", got, c.want)
				}
			})
		})
	}
}
