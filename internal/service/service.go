// Package service is the daemon's side of systemd. Without systemd it does nothing.
package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/nfcsecd/nfcsecd/internal/report"
)

// statusPeriod is the least time between two status texts.
const statusPeriod = 200 * time.Millisecond

// notify ignores failure: the service manager has timeouts of its own.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }

// Ready says that clients can connect, at start or after Reloading.
func Ready() { notify(daemon.SdNotifyReady) }

// Reloading says that the configuration is being read again.
func Reloading() { notify(daemon.SdNotifyReloading) }

// Stopping says that the daemon is on its way out.
func Stopping() { notify(daemon.SdNotifyStopping) }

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

// Watchdog feeds systemd's watchdog until ctx ends, but only while stalled
// returns and names no loop.
func Watchdog(ctx context.Context, stalled func() []string, log *slog.Logger) {
	limit, _ := daemon.SdWatchdogEnabled(false)
	for limit > 0 && pause(ctx, limit/3) {
		if loops := stalled(); len(loops) > 0 {
			log.Error("stuck, so the watchdog is not fed", "loops", strings.Join(loops, ", "))
		} else {
			notify(daemon.SdNotifyWatchdog)
		}
	}
}

// ShowStatus keeps the text in systemctl status true until ctx ends.
func ShowStatus(ctx context.Context, status func() (report.Status, <-chan struct{})) {
	for last := ""; pause(ctx, statusPeriod); {
		s, changed := status()
		if text := summary(s); text != last {
			notify("STATUS=" + text)
			last = text
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

func summary(s report.Status) string {
	if len(s.Adapters) == 0 {
		return "No NFC adapter; see nfcsec doctor"
	}
	var parts []string
	for _, a := range s.Adapters {
		parts = append(parts, a.Name+" "+a.State)
	}
	return fmt.Sprintf("%s; channels: %d", strings.Join(parts, ", "), len(s.Channels))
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
