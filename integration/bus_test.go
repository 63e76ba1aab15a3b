package integration

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/godbus/dbus/v5"
	"github.com/godbus/dbus/v5/introspect"
	"github.com/google/go-cmp/cmp"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

const (
	busName = "org.nfcsec.Daemon1"
	manager = "org.nfcsec.Manager1."
)

type options = map[string]dbus.Variant

// A busClient is one connection to a test's own bus.
type busClient struct {
	*world
	bus     *bus
	conn    *dbus.Conn
	root    dbus.BusObject
	signals chan *dbus.Signal
}

// dial returns another client of the same bus.
func (c *busClient) dial() *busClient { return c.dialBus(c.bus) }

func (w *world) dialBus(b *bus) *busClient {
	conn, err := dbus.Connect(b.address(), dbus.WithContext(w.ctx))
	w.must(err)
	w.Cleanup(func() { conn.Close() })
	c := &busClient{w, b, conn, conn.Object(busName, "/org/nfcsec"), make(chan *dbus.Signal, 1000)}
	conn.Signal(c.signals)
	w.must(conn.AddMatchSignal())
	return c
}

// signalled waits for a signal whose name, path and body hold every text.
func (c *busClient) signalled(texts ...string) {
	c.Helper()
	for s := range c.signals {
		if all := fmt.Sprint(s.Name, s.Path, s.Body); !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(all, text) }) {
			return
		}
	}
	c.Fatalf("no signal had %q", texts)
}

// awaitDaemon waits until the daemon is on the bus.
func (c *busClient) awaitDaemon() {
	for c.root.Call(manager+"Cancel", 0, "").Err != nil {
		c.signalled("NameOwnerChanged", busName)
	}
}

func (c *busClient) failed(err error, name string) {
	c.Helper()
	if e, ok := errors.AsType[dbus.Error](err); !ok || !strings.HasSuffix(e.Name, ".Error."+name) {
		c.Errorf("got %#v, want the error %s", err, name)
	}
}

func (w *world) connOf(fd dbus.UnixFD) *net.UnixConn {
	conn, err := unixsock.FromFile(os.NewFile(uintptr(fd), "channel"))
	w.must(err)
	w.Cleanup(func() { conn.Close() })
	return conn
}

// connect opens a channel to b, and returns both ends.
func (c *busClient) connect(name string) (*net.UnixConn, net.Conn, dbus.ObjectPath) {
	l, err := c.b.Client().Listen(c.ctx, name)
	c.must(err)
	defer l.Close()
	var fd dbus.UnixFD
	var path dbus.ObjectPath
	c.must(c.root.Call(manager+"Connect", 0, name, options{}).Store(&fd, &path))
	server, err := l.Accept()
	c.must(err)
	c.Cleanup(func() { server.Close() })
	return c.connOf(fd), server, path
}

func TestBusChannels(t *testing.T) { onEachBus(t, testBusChannels) }

func testBusChannels(t *testing.T, c *busClient) {
	client, server, path := c.connect("first")
	c.signalled("InterfacesAdded", string(path), `Service:"first"`)
	_, err := io.WriteString(client, "hello")
	c.must(errors.Join(err, client.Close(), testrig.Expect(server, []byte("hello")), server.Close()))
	c.signalled("PropertiesChanged", string(path), `State:"finished"`)
	var sent uint64
	if err := c.conn.Object(busName, path).StoreProperty("org.nfcsec.Channel1.BytesSent", &sent); sent != 5 {
		t.Errorf("%d bytes were sent, %v", sent, err)
	}

	client, server, path = c.connect("second")
	c.must(c.conn.Object(busName, path).Call("org.nfcsec.Channel1.Close", 0).Err)
	c.is(testrig.Expect(client, nil), syscall.ECONNRESET)
	c.is(testrig.Expect(server, nil), syscall.ECONNRESET)
	c.signalled(string(path), `State:"broken"`, "its owner closed")
	c.field.MoveTo("")
	c.signalled("InterfacesRemoved", "Peer1")
}

func TestBusWaitsEnd(t *testing.T) { onEachBus(t, testBusWaitsEnd) }

func testBusWaitsEnd(t *testing.T, c *busClient) {
	c.failed(c.root.Call(manager+"GetSecret", 0, "x", options{"timeout": dbus.MakeVariant(uint32(1))}).Err, "Timeout")
	c.failed(c.root.Call(manager+"Connect", 0, "nobody", options{}).Err, "UnknownService")
	c.failed(c.root.Call(manager+"Connect", 0, "x", options{"paired": dbus.MakeVariant("yes")}).Err, "BadRequest")
	c.failed(c.root.Call(manager+"Connect", 0, 5).Err, "InvalidArgs")
	c.failed(c.root.Call(manager+"Connect", 0, "x", options{"peer": dbus.MakeVariant([]dbus.UnixFD{2})}).Err, "BadRequest")

	// Of two calls for one name, one is refused, so the other is waiting by then.
	done := make(chan *dbus.Call, 2)
	for range 2 {
		c.root.Go(manager+"GetSecret", 0, done, "key", options{})
	}
	c.failed((<-done).Err, "NameInUse")
	c.must(c.root.Call(manager+"Cancel", 0, "key").Err)
	c.failed((<-done).Err, "Cancelled")

	theirs := c.run(c.b, "nfcsec", "secret", "key")
	var secret []byte
	var info options
	c.must(c.root.Call(manager+"GetSecret", 0, "key", options{}).Store(&secret, &info))
	if got := theirs.succeeds(); got != fmt.Sprintf("%x\n", secret) || info["peer"].Value() != c.b.ID {
		t.Errorf("got %x with %v, and the peer %s", secret, info, got)
	}
}

func TestBusAgents(t *testing.T) { onEachBus(t, testBusAgents) }

func testBusAgents(t *testing.T, c *busClient) {
	hanging := c.dial()
	entered := make(chan struct{})
	type agent = map[string]any // the library's type
	for name, a := range map[string]struct {
		*busClient
		methods agent
	}{
		"good": {c, agent{"NewChannel": func(_ dbus.ObjectPath, fd dbus.UnixFD, info options) ([]dbus.UnixFD, *dbus.Error) {
			conn := c.connOf(fd)
			defer conn.Close()
			fmt.Fprint(conn, info["peer"].Value())
			return []dbus.UnixFD{2, 2}, nil // an answer of the wrong type
		}}},
		"mistyped": {c, agent{"NewChannel": func(string) *dbus.Error { return nil }}},
		"missing":  {c, agent{}},
		"hanging": {hanging, agent{"NewChannel": func(dbus.ObjectPath, dbus.UnixFD, options) *dbus.Error {
			close(entered)
			<-t.Context().Done()
			return nil
		}}},
	} {
		path := dbus.ObjectPath("/" + name)
		c.must(a.conn.ExportMethodTable(a.methods, path, "org.nfcsec.Agent1"))
		c.must(a.root.Call(manager+"RegisterService", 0, name, path, options{}).Err)
	}
	stuck := c.run(c.b, "nfcsec", "connect", "hanging")
	<-entered
	c.run(c.b, "nfcsec", "connect", "mistyped").fails("the channel broke")
	c.run(c.b, "nfcsec", "connect", "missing").fails("the channel broke")
	if got := c.run(c.b, "nfcsec", "connect", "good").endInput().succeeds(); got != c.b.ID {
		t.Errorf("the agent said %q", got)
	}
	c.failed(hanging.root.Call(manager+"UnregisterService", 0, "good").Err, "UnknownService")
	c.must(errors.Join(c.root.Call(manager+"UnregisterService", 0, "good").Err, hanging.conn.Close()))
	stuck.fails("the channel broke")
	c.await(c.a, func(s report.Status) bool { return slices.Equal(s.Services, []string{"missing", "mistyped"}) })
}

func TestBusPowerAndRestart(t *testing.T) { onEachBus(t, testBusPowerAndRestart) }

func testBusPowerAndRestart(_ *testing.T, c *busClient) {
	adapter := c.conn.Object(busName, "/org/nfcsec/sim0")
	c.must(adapter.SetProperty("org.nfcsec.Adapter1.Powered", dbus.MakeVariant(false)))
	c.signalled("PropertiesChanged", `State:"off"`)
	c.must(adapter.SetProperty("org.nfcsec.Adapter1.Powered", dbus.MakeVariant(true)))
	c.failed(adapter.SetProperty("org.nfcsec.Adapter1.Role", dbus.MakeVariant("target")), "BadRequest")
	c.failed(adapter.SetProperty("org.nfcsec.Adapter1.State", dbus.MakeVariant("off")), "PropertyReadOnly")

	client, server, _ := c.connect("lasting")
	c.bus.restart()
	c.must(c.a.AwaitLog(c.ctx, "the bus went away"))
	c = c.dial()
	c.awaitDaemon()
	c.connect("fresh")
	c.must(errors.Join(server.Close(), testrig.Expect(client, nil)))
}

func TestBusReferenceMatchesIntrospection(t *testing.T) {
	onEachBus(t, testBusReferenceMatchesIntrospection)
}

func testBusReferenceMatchesIntrospection(t *testing.T, c *busClient) {
	c.connect("shown")
	var objects map[dbus.ObjectPath]map[string]options
	c.must(c.root.Call("org.freedesktop.DBus.ObjectManager.GetManagedObjects", 0).Store(&objects))
	objects["/org/nfcsec"] = nil
	live := map[string][]string{}
	for path := range objects {
		node, err := introspect.Call(c.conn.Object(busName, path))
		c.must(err)
		for _, i := range node.Interfaces {
			if strings.HasPrefix(i.Name, "org.nfcsec.") {
				live[i.Name] = members(i)
			}
		}
	}
	documented := documentedBusMembers(t, "..")
	delete(documented, "org.nfcsec.Agent1") // Clients export it; TestBusAgents does.
	if diff := cmp.Diff(documented, live); diff != "" {
		t.Errorf("docs/dbus.md (-) differs from the daemon (+):\n%s", diff)
	}
}

func TestInterfaceXMLMatchesTheReference(t *testing.T) {
	var node introspect.Node
	content, err := os.ReadFile("../dbus/org.nfcsec.Daemon1.xml")
	if err = errors.Join(err, xml.Unmarshal(content, &node)); err != nil {
		t.Fatal(err)
	}
	described := map[string][]string{}
	for _, i := range node.Interfaces {
		described[i.Name] = members(i)
	}
	if diff := cmp.Diff(documentedBusMembers(t, ".."), described); diff != "" {
		t.Errorf("docs/dbus.md (-) differs from the XML (+):\n%s", diff)
	}
}

// documentedBusMembers reads the reference in a source tree, by interface.
func documentedBusMembers(t *testing.T, tree string) map[string][]string {
	page, err := os.ReadFile(tree + "/docs/dbus.md")
	if err != nil {
		t.Fatal(err)
	}
	documented := map[string][]string{}
	for _, section := range strings.Split(string(page), "\n## ")[1:] {
		name, _, _ := strings.Cut(section, "\n")
		for _, row := range regexp.MustCompile("(?m)^\\| `(.*?)` \\|").FindAllStringSubmatch(section, -1) {
			documented[name] = append(documented[name], row[1])
		}
	}
	return documented
}

// members writes an interface as the reference does.
func members(i introspect.Interface) (list []string) {
	for _, m := range i.Methods {
		args := map[string][]string{}
		for _, a := range m.Args {
			args[a.Direction] = append(args[a.Direction], a.Type+" "+a.Name)
		}
		list = append(list, strings.TrimSuffix(fmt.Sprintf("%s(%s) -> (%s)", m.Name, strings.Join(args["in"], ", "), strings.Join(args["out"], ", ")), " -> ()"))
	}
	for _, s := range i.Signals {
		var args []string
		for _, a := range s.Args {
			args = append(args, a.Type+" "+a.Name)
		}
		list = append(list, fmt.Sprintf("signal %s(%s)", s.Name, strings.Join(args, ", ")))
	}
	for _, p := range i.Properties {
		list = append(list, p.Type+" "+p.Name+map[string]string{"readwrite": ", writable"}[p.Access])
	}
	return list
}
