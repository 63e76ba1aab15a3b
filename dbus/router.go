package dbus

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
)

// A router passes every method call to the server, past godbus's own dispatch. That
// cannot say when a reply has been sent, and so when its descriptor may be closed.
// The methods implement godbus's interfaces, which is why they use any.
type router struct{ *server }

func (r router) LookupObject(dbus.ObjectPath) (dbus.ServerObject, bool) { return r, true }
func (r router) LookupInterface(string) (dbus.Interface, bool)          { return r, true }
func (r router) LookupMethod(string) (dbus.Method, bool)                { return r, true }
func (router) NumArguments() int                                        { return 0 }
func (router) NumReturns() int                                          { return 0 }
func (router) ArgumentValue(int) any                                    { return nil }
func (router) ReturnValue(int) any                                      { return nil }
func (router) Call(...any) ([]any, error)                               { return nil, nil }

func (r router) DecodeArguments(_ *dbus.Conn, sender string, msg *dbus.Message, _ []any) ([]any, error) {
	<-r.ready
	c := &call{server: r.server, msg: msg, sender: sender, path: header[dbus.ObjectPath](msg, dbus.FieldPath)}
	err := c.dispatch()
	if err == nil && !c.replied {
		c.reply()
	}
	msg.Flags |= dbus.FlagNoReplyExpected
	if err != nil {
		return nil, busError(err)
	}
	return nil, nil
}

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
}

func (c *call) dispatch() error {
	wanted, member := header[string](c.msg, dbus.FieldInterface), header[string](c.msg, dbus.FieldMember)
	interfaces := c.interfacesAt(c.path)
	if interfaces == nil {
		return standardError("UnknownObject", fmt.Sprintf("there is no object %s, or it has gone", c.path))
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
		return m.run(c)
	}
	return standardError("UnknownMethod", fmt.Sprintf("%s has no method %s.%s", c.path, wanted, member))
}

// arg returns an argument, whose type dispatch has checked.
func arg[T string | dbus.ObjectPath | dbus.Variant | map[string]dbus.Variant](c *call, i int) T {
	return c.msg.Body[i].(T)
}

// reply has sent the values when it returns.
func (c *call) reply(values ...any) {
	c.replied = true
	if c.msg.Flags&dbus.FlagNoReplyExpected != 0 {
		return
	}
	headers := map[dbus.HeaderField]dbus.Variant{
		dbus.FieldDestination: dbus.MakeVariant(c.sender), dbus.FieldReplySerial: dbus.MakeVariant(c.msg.Serial()),
	}
	if len(values) > 0 {
		headers[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(values...))
	}
	c.conn.Send(&dbus.Message{Type: dbus.TypeMethodReply, Headers: headers, Body: values}, nil)
}

// signalCaller sends a signal from the called object to the caller alone.
func (c *call) signalCaller(iface, member string, values ...any) {
	v := dbus.MakeVariant
	c.conn.Send(&dbus.Message{Type: dbus.TypeSignal, Body: values, Headers: map[dbus.HeaderField]dbus.Variant{
		dbus.FieldDestination: v(c.sender), dbus.FieldPath: v(c.path), dbus.FieldInterface: v(iface), dbus.FieldMember: v(member),
		dbus.FieldSignature: v(dbus.SignatureOf(values...)),
	}}, nil)
}

func standardError(name, message string) error {
	return dbus.NewError(busDriver+".Error."+name, []any{message})
}

// busError names an error after its code: not-paired is org.nfcsec.Error.NotPaired.
func busError(err error) error {
	if standard, ok := errors.AsType[*dbus.Error](err); ok {
		return standard
	}
	f, name := fault.From(err), "org.nfcsec.Error."
	for word := range strings.SplitSeq(string(f.Code), "-") {
		name += strings.ToUpper(word[:1]) + word[1:]
	}
	return dbus.NewError(name, []any{strings.ToValidUTF8(f.Message, "\ufffd")})
}

// callMethod calls a method of another program, and waits no longer than ctx allows.
func (s *server) callMethod(ctx context.Context, name string, path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	return s.conn.Object(name, path).CallWithContext(ctx, method, 0, args...)
}
