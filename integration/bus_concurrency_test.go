package integration

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

const (
	managedObjects = "org.freedesktop.DBus.ObjectManager.GetManagedObjects"
	properties     = "org.freedesktop.DBus.Properties."
)

// serveOnPeer takes every channel to a name on b, and aborts it once its client has finished.
func (w *world) serveOnPeer(name string) {
	l, err := w.b.Client().Listen(w.ctx, name)
	w.must(err)
	w.Cleanup(func() { l.Close() })
	go func() {
		for conn, err := l.AcceptConn(); err == nil; conn, err = l.AcceptConn() {
			go func() { _, _ = io.Copy(io.Discard, conn); _ = conn.Abort() }()
		}
	}()
}

func TestBusCallsTakeEffectInOrder(t *testing.T) { onEachBus(t, testBusCallsTakeEffectInOrder) }

func testBusCallsTakeEffectInOrder(t *testing.T, c *busClient) {
	send := func(member string, args ...any) *dbus.Call { return c.root.Go(manager+member, 0, nil, args...) }
	adapter := c.conn.Object(busName, "/org/nfcsec/sim0")
	for range 50 {
		for _, on := range []bool{true, false} {
			adapter.Go(properties+"Set", 0, nil, "org.nfcsec.Adapter1", "Powered", dbus.MakeVariant(on))
		}
		waits := []*dbus.Call{send("Connect", "x", options{}), send("GetSecret", "x", options{})}
		send("Cancel", "x")
		waits = append(waits, send("GetSecret", "x", options{}))
		send("Cancel", "x")
		send("RegisterService", "x", dbus.ObjectPath("/a"), options{})
		send("UnregisterService", "x")
		var services []string
		var powered bool
		c.must(c.root.StoreProperty(manager+"Services", &services))
		if c.must(adapter.StoreProperty("org.nfcsec.Adapter1.Powered", &powered)); powered || len(services) > 0 {
			t.Fatalf("it is left with Powered %v and the services %q", powered, services)
		}
		for _, call := range waits {
			c.failed((<-call.Done).Err, "Cancelled")
		}
	}
}

// Replies with descriptors cross replies with the whole tree, and the signals for both.
func TestBusTreeIsNeverOlderThanItsSignals(t *testing.T) {
	onEachBus(t, testBusTreeIsNeverOlderThanItsSignals)
}

func testBusTreeIsNeverOlderThanItsSignals(t *testing.T, c *busClient) {
	const channels = 60
	c.serveOnPeer("n")
	added := map[dbus.ObjectPath]bool{}
	watcher, err := dbus.Connect(c.bus.address(), dbus.WithContext(c.ctx), dbus.WithIncomingInterceptor(func(m *dbus.Message) {
		if m.Headers[dbus.FieldMember].Value() == "InterfacesAdded" {
			added[m.Body[0].(dbus.ObjectPath)] = true
		} else if len(m.Body) == 1 {
			tree, isTree := m.Body[0].(map[dbus.ObjectPath]map[string]options)
			for path := range added {
				if isTree && tree[path] == nil {
					t.Errorf("a reply lacks %s, which was signalled before it", path)
				}
			}
		}
	}))
	c.must(err)
	defer watcher.Close()
	c.must(watcher.AddMatchSignal(dbus.WithMatchMember("InterfacesAdded")))
	for range channels / 3 {
		done := make(chan *dbus.Call, 6)
		for range 3 {
			c.root.Go(manager+"Connect", 0, done, "n", options{})
			watcher.Object(busName, "/org/nfcsec").Go(managedObjects, 0, done)
		}
		for range cap(done) {
			call := <-done
			c.must(call.Err)
			if fd, ok := call.Body[0].(dbus.UnixFD); ok {
				c.connOf(fd)
			}
		}
	}
	var tree map[dbus.ObjectPath]map[string]options
	if c.must(watcher.Object(busName, "/org/nfcsec").Call(managedObjects, 0).Store(&tree)); len(tree) != channels+2 {
		t.Errorf("the tree has %d objects", len(tree))
	}
}

func TestBusStuckAgentHarmsNoOther(t *testing.T) { onEachBus(t, testBusStuckAgentHarmsNoOther) }

func testBusStuckAgentHarmsNoOther(t *testing.T, c *busClient) {
	const overTheBusLimit = 140
	stuck := c.dial()
	stuck.serveAs("stuck", func(*net.UnixConn) { <-t.Context().Done() })
	c.serveAs("good", func(conn *net.UnixConn) { fmt.Fprint(conn, "hi") })
	for range overTheBusLimit {
		conn, err := c.b.Client().Connect(c.ctx, "stuck")
		c.must(err)
		defer func() { _ = conn.Abort() }()
	}
	c.await(c.a, func(s report.Status) bool { return len(s.Channels) == overTheBusLimit })
	if got := c.run(c.b, "nfcsec", "connect", "good").endInput().succeeds(); got != "hi" {
		t.Errorf("the other agent said %q", got)
	}
}

// serveAs registers an agent that answers NewChannel once serve has returned.
func (c *busClient) serveAs(name string, serve func(*net.UnixConn)) {
	path := dbus.ObjectPath("/" + name)
	c.must(c.conn.ExportMethodTable(map[string]any{"NewChannel": func(_ dbus.ObjectPath, fd dbus.UnixFD, _ options) *dbus.Error {
		if conn, err := unixsock.FromFile(os.NewFile(uintptr(fd), name)); err == nil {
			defer conn.Close()
			serve(conn)
		}
		return nil
	}}, path, "org.nfcsec.Agent1"))
	c.must(c.root.Call(manager+"RegisterService", 0, name, path, options{}).Err)
}

func TestStopCancelsWaitingRequests(t *testing.T) { onEachBus(t, testStopCancelsWaitingRequests) }

func testStopCancelsWaitingRequests(t *testing.T, c *busClient) {
	calls := []*dbus.Call{c.root.Go(manager+"GetSecret", 0, nil, "x", options{}), c.root.Go(manager+"PairWithCode", 0, nil, c.setupCode(), options{})}
	c.must(c.root.Call("org.freedesktop.DBus.Peer.Ping", 0).Err) // The calls before it are waiting by now.
	var replies []*bufio.Reader
	for _, name := range []string{"one", "two"} {
		conn, err := net.Dial("unix", c.a.Socket)
		c.must(err)
		defer conn.Close()
		fmt.Fprintln(conn, map[string]string{"one": "ACCEPT", "two": "LISTEN"}[name], name)
		c.await(c.a, testrig.Offers(name))
		replies = append(replies, bufio.NewReader(conn))
	}
	c.must(c.a.Stop())
	for _, call := range calls {
		c.failed((<-call.Done).Err, "Cancelled")
	}
	for _, r := range replies {
		if got, _ := io.ReadAll(r); !bytes.Contains(got, []byte("ERR cancelled ")) {
			t.Errorf("the socket said %q", got)
		}
	}
}

func TestServicesOutlastARestart(t *testing.T) { onEachBus(t, testServicesOutlastARestart) }

func testServicesOutlastARestart(t *testing.T, c *busClient) {
	example := c.shell(`exec ` + python + ` "$ROOT/examples/python/dbus_serve.py"`)
	example.Env = append(example.Env, "DBUS_SYSTEM_BUS_ADDRESS="+c.bus.address())
	c.launch(example).prints("registered")
	service := c.listenTCP()
	c.run(c.a, "nfcsec", "expose", "web", "--unpaired", service.Addr().String())
	c.run(c.b, "nfcsec", "forward", "web", "unix:"+c.path("local")).tells("connections to")
	c.await(c.a, testrig.Offers("web"))

	c.must(c.b.Stop())
	client, err := net.Dial("unix", c.path("local")) // It has to wait for its daemon.
	c.must(err)
	defer client.Close()
	c.a.Kill()
	c.must(c.a.Start(c.ctx))
	c.await(c.a, func(s report.Status) bool { return len(s.Services) == 2 })
	c.must(c.b.Start(c.ctx))
	server, err := service.Accept()
	c.must(err)
	fmt.Fprint(server, "still here")
	c.must(errors.Join(server.Close(), testrig.Expect(client, []byte("still here"))))
	if got := c.run(c.b, "nfcsec", "connect", "notes").endInput().succeeds(); got != "welcome\n" {
		t.Errorf("the example said %q", got)
	}
}

func TestBusMachineID(t *testing.T) { onEachBus(t, testBusMachineID) }

func testBusMachineID(t *testing.T, c *busClient) {
	var got string
	err := c.conn.Object(busName, "/anywhere").Call("org.freedesktop.DBus.Peer.GetMachineId", 0).Store(&got)
	want, wantErr := exec.CommandContext(c.ctx, "dbus-uuidgen", "--get").Output()
	if got != strings.TrimSpace(string(want)) || (err == nil) != (wantErr == nil) {
		t.Errorf("got %q, %v; libdbus has %q, %v", got, err, want, wantErr)
	}
}
