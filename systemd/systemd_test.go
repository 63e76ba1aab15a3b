package systemd

import (
	"context"
	"log/slog"
	"net"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

func TestWatchdogIsFedOnlyWhileNoLoopIsStuck(t *testing.T) {
	path := filepath.Join(t.TempDir(), "n")
	manager, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	defer manager.Close()
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "3000000")
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3500*time.Millisecond)
		defer cancel()
		checks := 0
		Watchdog(ctx, func() []string { checks++; return []string{"loop"}[:checks%2] }, slog.New(slog.DiscardHandler))
	})
	Notify("STOPPING=1")
	for _, want := range []string{"WATCHDOG=1", "STOPPING=1"} { // Of three checks, only the second passed.
		buf := make([]byte, 100)
		if n, _, err := manager.ReadFrom(buf); string(buf[:n]) != want {
			t.Fatalf("got %q, %v; want %q", buf[:n], err, want)
		}
	}
}
