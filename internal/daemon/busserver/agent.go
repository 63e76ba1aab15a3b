package busserver

import (
	"context"
	"fmt"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
)

// agentTimeout is how long an agent may take to answer NewChannel.
const agentTimeout = 10 * time.Second

func handleRegisterService(c *call) error {
	r, err := c.request(line.Listen, arg[string](c, 0))
	if err != nil {
		return err
	}
	r.Timeout, r.Waiting = 0, nil
	l, err := c.broker.Listen(c.from.ctx, r)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(c.from.ctx)
	c.clientsMu.Lock()
	c.from.services[r.Name] = func() { cancel(); l.Close() }
	c.clientsMu.Unlock()
	a := agent{c.from, arg[dbus.ObjectPath](c, 1)}
	c.reply()
	c.queues.running.Go(func() {
		defer l.Close()
		for ch, err := l.Accept(ctx); err == nil; ch, err = l.Accept(ctx) {
			c.queues.running.Go(func() { c.offer(a, ch, c.guard) })
		}
	})
	return nil
}

func handleUnregisterService(c *call) error {
	c.clientsMu.Lock()
	defer c.clientsMu.Unlock()
	name := arg[string](c, 0)
	unregister := c.from.services[name]
	if unregister == nil {
		return fault.Quoting(fault.UnknownService, "this connection has not registered %.80q", name)
	}
	unregister()
	delete(c.from.services, name)
	return nil
}

// offer hands a channel to an agent. Our copy of its descriptor stays open until
// the agent has answered, so that a failure reaches the peer as a reset.
func (s *server) offer(a agent, ch *broker.Channel, guard bool) {
	theirs, err := s.serve(ch, guard)
	if err != nil {
		return
	}
	defer theirs.Close()
	ctx, cancel := context.WithTimeout(s.ctx, agentTimeout)
	defer cancel()
	_, err = s.callAgent(ctx, a, "NewChannel", pathOf(ch.Key), dbus.UnixFD(theirs.Fd()), info(ch.Peer, ch.Service()))
	if err != nil {
		ch.Refuse(fmt.Errorf("the agent did not take the channel: %.200q", err.Error()))
	}
}
