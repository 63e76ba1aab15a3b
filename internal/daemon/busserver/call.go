package busserver

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
)

func header[T string | dbus.ObjectPath | dbus.Signature](msg *dbus.Message, field dbus.HeaderField) T {
	value, _ := msg.Headers[field].Value().(T)
	return value
}

// A call is one method call, on a goroutine of its own.
type call struct {
	*server
	msg     *dbus.Message
	sender  string
	path    dbus.ObjectPath
	replied bool
	guard   bool    // the option of that name
	from    *client // set for the methods that can change something or wait

	letNextStart func() // see queues
}

// caller returns who is calling, and whether this call lets polkit ask for a password.
func (c *call) caller() access.Caller {
	caller := c.from.caller
	caller.Interactive = c.msg.Flags&dbus.FlagAllowInteractiveAuthorization != 0
	return caller
}

func (c *call) run() {
	switch err := c.dispatch(); {
	case c.replied:
	case err != nil:
		c.fail(err)
	default:
		c.reply()
	}
}

func (c *call) dispatch() (err error) {
	wanted, member := header[string](c.msg, dbus.FieldInterface), header[string](c.msg, dbus.FieldMember)
	all, _ := c.describe()
	interfaces := all.interfacesAt(c.path)
	if wanted == peerProtocol.name { // The specification has it answer on any path.
		interfaces = []iface{peerProtocol}
	}
	if interfaces == nil {
		return errNoObject(c.path)
	}
	for _, i := range interfaces {
		at := slices.IndexFunc(i.methods, func(m method) bool { return m.name == member })
		if at < 0 || wanted != "" && wanted != i.name {
			continue
		}
		m := i.methods[at]
		// The library leaves a body that it cannot decode empty.
		if want := signature(m.in); header[dbus.Signature](c.msg, dbus.FieldSignature).String() != want || len(c.msg.Body) != len(arguments(m.in, "")) {
			return standardError("InvalidArgs", fmt.Sprintf("%s takes the signature %q", m.name, want))
		}
		if strings.HasPrefix(i.name, "org.nfcsec.") || m.name == "Set" {
			if c.from, err = c.client(); err != nil {
				return err
			}
		}
		return m.run(c)
	}
	return standardError("UnknownMethod", fmt.Sprintf("%s has no method %s.%s", c.path, wanted, member))
}

// arg returns an argument, whose type dispatch has checked.
func arg[T string | bool | dbus.ObjectPath | dbus.Variant | map[string]dbus.Variant](c *call, i int) T {
	return c.msg.Body[i].(T)
}

// reply has sent the values when it returns.
func (c *call) reply(values ...any) {
	c.answer(dbus.TypeMethodReply, map[dbus.HeaderField]dbus.Variant{}, values)
}

func (c *call) fail(err error) {
	e := busError(err)
	c.answer(dbus.TypeError, map[dbus.HeaderField]dbus.Variant{dbus.FieldErrorName: dbus.MakeVariant(e.Name)}, e.Body)
}

func (c *call) answer(typ dbus.Type, headers map[dbus.HeaderField]dbus.Variant, values []any) {
	if c.replied = true; c.msg.Flags&dbus.FlagNoReplyExpected == 0 {
		headers[dbus.FieldReplySerial] = dbus.MakeVariant(c.msg.Serial())
		c.sendToCaller(typ, headers, values)
	}
}

func (c *call) sendToCaller(typ dbus.Type, headers map[dbus.HeaderField]dbus.Variant, values []any) {
	headers[dbus.FieldDestination] = dbus.MakeVariant(c.sender)
	if len(values) > 0 {
		headers[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(values...))
	}
	c.conn.Send(&dbus.Message{Type: typ, Headers: headers, Body: values}, nil)
}

// signalCaller sends a signal from the called object to the caller alone.
func (c *call) signalCaller(iface, member string, values ...any) {
	v := dbus.MakeVariant
	c.sendToCaller(dbus.TypeSignal, map[dbus.HeaderField]dbus.Variant{dbus.FieldPath: v(c.path), dbus.FieldInterface: v(iface), dbus.FieldMember: v(member)}, values)
}

func standardError(name, message string) error {
	return dbus.NewError(busDriver+".Error."+name, []any{message})
}

func errNoObject(path dbus.ObjectPath) error {
	return standardError("UnknownObject", fmt.Sprintf("there is no object %s, or it has gone", path))
}

// busError names an error after its code: not-paired is org.nfcsec.Error.NotPaired.
func busError(err error) *dbus.Error {
	if standard, ok := errors.AsType[*dbus.Error](err); ok {
		return standard
	}
	f, name := fault.From(err), "org.nfcsec.Error."
	for word := range strings.SplitSeq(string(f.Code), "-") {
		name += strings.ToUpper(word[:1]) + word[1:]
	}
	return dbus.NewError(name, []any{f.Error()})
}

// callMethod calls a method of another program, and waits no longer than ctx allows.
func (s *server) callMethod(ctx context.Context, name string, path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	return s.conn.Object(name, path).CallWithContext(ctx, method, 0, args...)
}
