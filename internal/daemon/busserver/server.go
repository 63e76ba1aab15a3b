// Package busserver is the daemon's D-Bus front. It turns method calls into calls on
// the broker, and the broker's status into objects. It holds no policy.
package busserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
)

const (
	busName = "org.nfcsec.Daemon1"
	root    = dbus.ObjectPath("/org/nfcsec")

	// busTimeout bounds a question to the bus itself or to polkit.
	busTimeout = 10 * time.Second

	// stopTimeout bounds the last replies when the daemon stops.
	stopTimeout = time.Second
)

// A server is one connection to the bus.
type server struct {
	broker  *broker.Broker
	log     *slog.Logger
	conn    *dbus.Conn
	queues  queues
	slots   agentSlots
	prompts prompts

	ctx      context.Context // ends with the connection, or when the daemon stops
	lifetime context.Context // of the channels, which outlive it
	channels *sync.WaitGroup

	clientsMu sync.Mutex
	clients   map[string]*client // by unique name

	publishMu    sync.Mutex
	published    objects
	trustChanges uint64 // as last signalled
}

// Serve offers b on the "system" or "session" bus until ctx ends, and connects again
// whenever the bus comes back. It calls tried after each attempt to take the daemon's name.
func Serve(ctx context.Context, bus string, b *broker.Broker, log *slog.Logger, tried func()) {
	var channels sync.WaitGroup
	defer channels.Wait()
	defer tried()
	retry := backoff.Delay{Min: 250 * time.Millisecond, Max: 30 * time.Second}
	for last := ""; ctx.Err() == nil; retry.Sleep(ctx) {
		s := &server{
			broker: b, log: log, slots: agentSlots{taken: map[*client]int{}},
			queues: queues{bySender: map[string]*queue{}}, lifetime: ctx, channels: &channels, clients: map[string]*client{},
		}
		err := s.run(ctx, bus, func() { tried(); retry.Reset(); last = "" })
		if tried(); ctx.Err() == nil && err.Error() != last {
			last = err.Error()
			log.Warn("not on D-Bus; the socket still works", "bus", bus, "error", err)
		}
	}
}

func (s *server) run(ctx context.Context, bus string, up func()) error {
	// The connection outlasts ctx by a moment, so that waiting calls get their replies.
	connected, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	defer disconnect()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stopTimeout, disconnect) })()
	slow := time.AfterFunc(busTimeout, disconnect)
	defer slow.Stop()
	var stopCalls context.CancelFunc
	s.ctx, stopCalls = context.WithCancel(ctx)
	defer stopCalls()
	if err := s.connect(connected, bus); err != nil {
		return err
	}
	defer s.conn.Close()
	context.AfterFunc(s.conn.Context(), stopCalls)
	defer func() {
		stopCalls()
		s.queues.stop()
		_, _ = s.conn.ReleaseName(busName) // Its answer shows that the bus has all that was sent before.
	}()
	if err := s.conn.AddMatchSignal(dbus.WithMatchSender(busDriver), dbus.WithMatchMember("NameOwnerChanged"), dbus.WithMatchArg(2, "")); err != nil {
		return err
	}
	if bus == "system" {
		s.broker.Rights.Authority.Store(new(access.Authority(s.askPolkit)))
		defer s.broker.Rights.Authority.Store(nil)
	}
	switch reply, err := s.conn.RequestName(busName, dbus.NameFlagDoNotQueue); {
	case err != nil:
		return fmt.Errorf("%w; install the bus policy with make install, or use --bus none", err)
	case reply != dbus.RequestNameReplyPrimaryOwner:
		return errors.New("another nfcsecd has the name " + busName + "; give this one --bus none")
	}
	slow.Stop()
	up()
	for changed := s.publish(); ; {
		select {
		case <-changed:
			changed = s.publish()
		case <-s.ctx.Done():
			return errors.New("the bus went away")
		}
	}
}

func (s *server) connect(ctx context.Context, bus string) error {
	var err error
	if s.conn, err = dial(ctx, bus, dbus.WithContext(ctx), dbus.WithIncomingInterceptor(s.intercept)); err != nil {
		return fmt.Errorf("%w; start the bus, or use --bus none", err)
	}
	if err = s.conn.Auth(nil); err == nil {
		err = s.conn.Hello()
	}
	return err
}
