package broker

import (
	"context"
	"log/slog"
)

// ServeBus is the D-Bus front. It offers b on the "system" or "session" bus until
// ctx ends, and calls tried after each attempt to take the daemon's name.
//
// Package dbus sets it when it is imported. That package is public, so a function
// that it exported could never be changed.
var ServeBus func(ctx context.Context, bus string, b *Broker, log *slog.Logger, tried func())
