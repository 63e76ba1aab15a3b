//go:build linux

package socket_test

import (
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig/devicetest"
	"github.com/nfcsecd/nfcsecd/socket"
	"github.com/nfcsecd/nfcsecd/socket/sockettest"
)

// A pair is two devices that are apart.
type pair struct {
	A, B socket.Client
	hand
}

type hand interface {
	Touch()
	Part()
	Slow()
}

// onBoth runs a test through the daemon's Unix socket, and with devices in the test's own process.
func onBoth(t *testing.T, test func(*testing.T, pair)) {
	t.Run("daemon", func(t *testing.T) {
		p := sockettest.NewPair(t)
		test(t, pair{p.A, p.B, p})
	})
	t.Run("device", func(t *testing.T) {
		p := devicetest.NewPair(t)
		test(t, pair{p.A, p.B, p})
	})
}

// touchingOnBoth is onBoth for a test whose devices stay together.
func touchingOnBoth(t *testing.T, test func(t *testing.T, a, b socket.Client)) {
	onBoth(t, func(t *testing.T, p pair) {
		p.Touch()
		test(t, p.A, p.B)
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
