// Package systemd has what a daemon needs to run under systemd: socket activation,
// state and status messages, the watchdog and the journal. Without systemd, each
// function does nothing or falls back. This folder also holds nfcsecd's units.
package systemd

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/coreos/go-systemd/v22/daemon"
)

// statusPeriod is the least time between two status texts.
const statusPeriod = 200 * time.Millisecond

// Notify tells systemd of a change of state, such as "READY=1". A failure is
// ignored, because systemd has timeouts of its own.
func Notify(state string) { _, _ = daemon.SdNotify(false, state) }

// Listener returns the socket that systemd passed, or nil.
func Listener() (*net.UnixListener, error) {
	listeners, err := activation.Listeners()
	if err != nil || len(listeners) == 0 {
		return nil, err
	}
	l, ok := listeners[0].(*net.UnixListener)
	if !ok || len(listeners) > 1 || l.Addr().Network() != "unix" {
		return nil, errors.New("systemd passed other sockets than one Unix stream socket; give nfcsecd.socket one ListenStream path")
	}
	return l, nil
}

// Watchdog feeds systemd's watchdog until ctx ends, but only while calls
// to stalled return, and name no stuck loop.
func Watchdog(ctx context.Context, stalled func() []string, log *slog.Logger) {
	limit, _ := daemon.SdWatchdogEnabled(false)
	for limit > 0 && pause(ctx, limit/3) {
		if loops := stalled(); len(loops) > 0 {
			log.Error("stuck, so the watchdog is not fed", "loops", strings.Join(loops, ", "))
		} else {
			Notify(daemon.SdNotifyWatchdog)
		}
	}
}

// ShowStatus keeps the text in systemctl status up to date until ctx ends.
func ShowStatus(ctx context.Context, status func() (text string, changed <-chan struct{})) {
	for last := ""; pause(ctx, statusPeriod); {
		text, changed := status()
		if text != last {
			Notify("STATUS=" + text)
			last = text
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
