package busserver

import (
	"context"
	"errors"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
)

const (
	busDriver     = "org.freedesktop.DBus"
	busDriverPath = "/org/freedesktop/DBus"
)

// A client is a connection to the bus that has made a request.
type client struct {
	ctx   context.Context // ends when it leaves the bus
	leave context.CancelFunc

	known  chan struct{} // closed once caller and err are set
	caller access.Caller
	err    error

	// The server's clientsMu guards these.
	waits    map[*wait]bool
	services map[string]func() // each unregisters that name
}

// A wait is a call that Cancel can end.
type wait struct {
	name   string
	cancel context.CancelFunc
	ended  chan struct{}
}

// client returns who is calling. A new client is listed before the bus is asked who it is,
// so that the signal of its departure cannot be missed.
func (c *call) client() (*client, error) {
	c.clientsMu.Lock()
	cl, listed := c.clients[c.sender]
	if !listed {
		cl = &client{known: make(chan struct{}), waits: map[*wait]bool{}, services: map[string]func(){}}
		cl.ctx, cl.leave = context.WithCancel(c.ctx)
		c.clients[c.sender] = cl
	}
	c.clientsMu.Unlock()
	if !listed {
		var release func()
		if cl.caller, cl.err = c.identify(cl.ctx); cl.err == nil {
			release, cl.err = c.broker.Rights.Take(cl.caller, access.Clients)
		}
		if cl.err == nil {
			context.AfterFunc(cl.ctx, release)
		} else {
			c.forget(c.sender)
		}
		close(cl.known)
	}
	<-cl.known
	return cl, cl.err
}

func (c *call) identify(ctx context.Context) (access.Caller, error) {
	ctx, cancel := context.WithTimeout(ctx, busTimeout)
	defer cancel()
	var credentials map[string]dbus.Variant
	err := c.callMethod(ctx, busDriver, busDriverPath, busDriver+".GetConnectionCredentials", c.sender).Store(&credentials)
	uid, ok := credentials["UnixUserID"].Value().(uint32)
	if err != nil || !ok {
		return access.Caller{}, errors.Join(errors.New("the bus does not say who is calling"), err)
	}
	gids, _ := credentials["UnixGroupIDs"].Value().([]uint32)
	return access.Caller{UID: uid, GIDs: gids, BusName: c.sender}, nil
}

func (s *server) noteDeparture(signal *dbus.Message) {
	var name, before, after string
	if header[string](signal, dbus.FieldSender) == busDriver && header[string](signal, dbus.FieldMember) == "NameOwnerChanged" &&
		dbus.Store(signal.Body, &name, &before, &after) == nil && after == "" {
		s.forget(name)
	}
}

func (s *server) forget(name string) {
	s.clientsMu.Lock()
	defer s.clientsMu.Unlock()
	if cl := s.clients[name]; cl != nil {
		cl.leave()
		delete(s.clients, name)
	}
}

// cancellable returns the context for a call that waits.
func (c *call) cancellable(name string) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancel(c.from.ctx)
	w := &wait{name, cancel, make(chan struct{})}
	c.clientsMu.Lock()
	defer c.clientsMu.Unlock()
	c.from.waits[w] = true
	return ctx, func() {
		cancel()
		c.clientsMu.Lock()
		defer c.clientsMu.Unlock()
		delete(c.from.waits, w)
		close(w.ended)
	}
}
