package busserver

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

// defaultTimeout lets a call fail by itself before its caller's library gives up at 25 s.
const defaultTimeout = 20 * time.Second

// request reads the options, which are a call's last argument. A method takes those that the
// socket's verb takes.
func (c *call) request(verb line.Verb, name string) (broker.Request, error) {
	r := broker.Request{Caller: c.caller(), Name: name, Timeout: defaultTimeout, Waiting: c.letNextStart, Gone: func() bool { return c.from.ctx.Err() != nil }}
	for key, variant := range arg[properties](c, len(c.msg.Body)-1) {
		if !verb.Takes(key) && key != "paired" { // Unlike PAIR, the methods that pair take it too.
			return r, errBadOption(key)
		}
		err := c.setOption(&r, key, variant)
		if err != nil {
			return r, err
		}
	}
	return r, nil
}

func errBadOption(key string) error {
	return fault.Quoting(fault.BadRequest, "unknown option or wrong type for %.40q; the options are b paired, s peer, s adapter, u timeout, for channels b guard and b wait, and for pairing s label and s allow", key)
}

func (c *call) setOption(r *broker.Request, key string, variant dbus.Variant) (err error) {
	var ok bool
	switch value := variant.Value(); key {
	case "paired":
		r.Paired, ok = value.(bool)
	case "wait":
		r.Wait, ok = value.(bool)
	case "guard":
		c.guard, ok = value.(bool)
	case "adapter":
		r.Adapter, ok = value.(string)
	case "label":
		r.Label, ok = value.(string)
	case "peer":
		r.Peer, ok = value.(string)
		if r.Peer == "" {
			err = fault.New(fault.BadRequest, "the option peer is empty; give a label or an ID, or leave it out to allow any peer")
		}
	case "allow":
		var typed string
		typed, ok = value.(string)
		r.Allow, err = allow.Parse(typed)
	case "timeout":
		var milliseconds uint32
		milliseconds, ok = value.(uint32)
		if signed, isSigned := value.(int32); isSigned && signed >= 0 { // Python sends a plain number as int32.
			milliseconds, ok = uint32(signed), true
		}
		r.Timeout = time.Duration(milliseconds) * time.Millisecond
	}
	if !ok {
		return errBadOption(key)
	}
	return err
}

func info(p node.Partner, service string) properties {
	v := dbus.MakeVariant
	all := properties{
		"service": v(service), "peer": v(p.ID), "paired": v(p.Paired), "suite": v(p.Suite),
		"adapter": v(p.Adapter), "label": v(p.StoredLabel()), "post_quantum": v(p.PostQuantum),
	}
	if fleetKey, expires := p.Membership(); fleetKey != "" {
		all["owner"], all["expires"] = v(fleetKey), v(expires)
	}
	return all
}

func handleConnectChannel(c *call) error {
	return c.openChannel(line.Connect, c.broker.Connect, func(fd dbus.UnixFD, ch *broker.Channel) { c.reply(fd, pathOf(ch.Key)) })
}

func handleMeet(c *call) error {
	return c.openChannel(line.Meet, c.broker.Meet, func(fd dbus.UnixFD, ch *broker.Channel) { c.reply(fd, pathOf(ch.Key), ch.First) })
}

func (c *call) openChannel(verb line.Verb, open func(context.Context, broker.Request) (*broker.Channel, error), reply func(dbus.UnixFD, *broker.Channel)) error {
	r, err := c.request(verb, arg[string](c, 0))
	if err != nil {
		return err
	}
	ctx, done := c.cancellable(r.Name)
	defer done()
	ch, err := open(ctx, r)
	if err != nil {
		return err
	}
	theirs, err := c.serve(ch, c.guard)
	if err != nil {
		return err
	}
	defer theirs.Close()
	reply(dbus.UnixFD(theirs.Fd()), ch)
	return nil
}

// serve announces a channel, joins it to a new socket pair and returns the client's end.
func (s *server) serve(ch *broker.Channel, guard bool) (*os.File, error) {
	conn, theirs, err := guarded.Pair(guard)
	if err != nil {
		ch.Abort()
		return nil, fmt.Errorf("cannot make a socket for the channel: %w", err)
	}
	s.publish()
	s.channels.Go(func() { ch.Serve(s.lifetime, conn, guard) })
	return theirs, nil
}

func handleGetSecret(c *call) error {
	r, err := c.request(line.Secret, arg[string](c, 0))
	if err != nil {
		return err
	}
	ctx, done := c.cancellable(r.Name)
	defer done()
	secret, peer, err := c.broker.Secret(ctx, r)
	if err == nil {
		c.reply(secret, info(peer, r.Name))
		clear(secret)
	}
	return err
}

func handleCancel(c *call) error {
	c.clientsMu.Lock()
	name := arg[string](c, 0)
	waits := slices.DeleteFunc(slices.Collect(maps.Keys(c.from.waits)), func(w *wait) bool { return name != "" && name != w.name })
	c.clientsMu.Unlock()
	for _, w := range waits {
		w.cancel()
	}
	for _, w := range waits { // The connection's next call may ask for the same name.
		<-w.ended
	}
	return nil
}

func handleCloseChannel(c *call) error {
	return c.broker.CloseChannel(c.caller(), keyOf(c.path), false)
}
