// Package dbus is the daemon's D-Bus front, and exports nothing: nfcsecd imports it
// for its effect. Programs use the interfaces that docs/dbus.md describes.
//
// It turns method calls into calls on the broker, and the broker's status into
// objects. It holds no policy.
package dbus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/backoff"
	"github.com/nfcsecd/nfcsecd/internal/broker"
)

const (
	busName = "org.nfcsec.Daemon1"
	root    = dbus.ObjectPath("/org/nfcsec")

	// busTimeout bounds a question to the bus itself or to polkit.
	busTimeout = 10 * time.Second
)

// A server is one connection to the bus.
type server struct {
	broker *broker.Broker
	log    *slog.Logger
	conn   *dbus.Conn
	ready  chan struct{} // closed once conn is set

	ctx      context.Context // ends with the connection
	lifetime context.Context // of the channels, which outlive it
	channels *sync.WaitGroup

	clientsMu sync.Mutex
	clients   map[string]*client // by unique name

	publishMu sync.Mutex
	published objects
}

func init() { broker.ServeBus = serve }

// serve connects again whenever the bus comes back.
func serve(ctx context.Context, bus string, b *broker.Broker, log *slog.Logger, tried func()) {
	var channels sync.WaitGroup
	defer channels.Wait()
	defer tried()
	retry := backoff.Delay{Min: 250 * time.Millisecond, Max: 30 * time.Second}
	for last := ""; ctx.Err() == nil; retry.Sleep(ctx) {
		s := &server{broker: b, log: log, ready: make(chan struct{}), lifetime: ctx, channels: &channels, clients: map[string]*client{}}
		err := s.run(ctx, bus, func() { tried(); retry.Reset(); last = "" })
		if tried(); ctx.Err() == nil && err.Error() != last {
			last = err.Error()
			log.Warn("not on D-Bus; the socket still works", "bus", bus, "error", err)
		}
	}
}

func (s *server) run(ctx context.Context, bus string, up func()) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	slow := time.AfterFunc(busTimeout, cancel)
	defer slow.Stop()
	err := s.connect(ctx, bus)
	if err != nil {
		return err
	}
	defer s.conn.Close()
	signals := make(chan *dbus.Signal, 64)
	s.conn.Signal(signals)
	if err := s.conn.AddMatchSignal(dbus.WithMatchSender(busDriver), dbus.WithMatchMember("NameOwnerChanged"), dbus.WithMatchArg(2, "")); err != nil {
		return err
	}
	if bus == "system" {
		s.broker.Rights.SetAuthority(s.askPolkit)
		defer s.broker.Rights.SetAuthority(nil)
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
		case signal := <-signals:
			s.noteDeparture(signal)
		case <-s.ctx.Done():
			return errors.New("the bus went away")
		}
	}
}

func (s *server) connect(ctx context.Context, bus string) error {
	socket, err := dial(ctx, bus)
	if err != nil {
		return fmt.Errorf("%w; start the bus, or use --bus none", err)
	}
	if s.conn, err = dbus.DialUnix(socket, dbus.WithContext(ctx), dbus.WithHandler(router{s})); err != nil {
		return errors.Join(err, socket.Close())
	}
	s.ctx = s.conn.Context()
	close(s.ready)
	if err = s.conn.Auth(nil); err == nil {
		err = s.conn.Hello()
	}
	return err
}
