package integration

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

const loadClients, loadSteps = 20, 25

func TestBusLoadLeavesNothingBehind(t *testing.T) { onEachBus(t, testBusLoadLeavesNothingBehind) }

func testBusLoadLeavesNothingBehind(t *testing.T, c *busClient) {
	c.serveOnPeer("served")
	c.await(c.a, testrig.Linked)
	c.awaitDaemon()
	before, err := c.a.Level(c.ctx)
	c.must(err)
	restartDaemon := func() { c.must(c.a.Stop()); c.must(c.a.Start(c.ctx)) }
	// The daemon restarts first, so that what it would leak later is still there to find.
	for round, upset := range []func(){restartDaemon, c.bus.restart, func() {}} {
		var clients, halfway sync.WaitGroup
		for i := range loadClients {
			halfway.Add(1)
			clients.Go(func() { c.runLoadClient(rand.New(rand.NewPCG(uint64(round), uint64(i))), halfway.Done) })
		}
		halfway.Wait()
		upset()
		clients.Wait()
		c = c.dial()
		c.awaitDaemon()
	}

	status := c.await(c.a, func(s report.Status) bool { return len(s.Services)+len(s.Channels) == 0 && testrig.Linked(s) })
	if len(status.Ended) == 0 {
		t.Error("the load made no channel")
	}
	c.await(c.a, func(s report.Status) bool { return len(s.Ended) == 0 })
	var tree map[dbus.ObjectPath]map[string]options
	if c.must(c.root.Call(managedObjects, 0).Store(&tree)); len(tree) != 2 {
		t.Errorf("more than the adapter and the peer is left: %v", tree)
	}
	c.awaitLevel(before)
}

// awaitLevel waits until the daemon holds no more than it did. Nothing announces the end of
// a goroutine, so it asks again and again.
func (c *busClient) awaitLevel(most testrig.Level) {
	for giveUp := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		now, err := c.a.Level(c.ctx)
		if c.must(err); now.Descriptors <= most.Descriptors && now.Goroutines <= most.Goroutines {
			return
		}
		if time.Now().After(giveUp) {
			c.Fatalf("the daemon held %+v, and now holds %+v", most, now)
		}
	}
}

// runLoadClient acts at random, and now and then dies and starts again. Errors are part
// of the load, since the bus or the daemon may be away.
func (c *busClient) runLoadClient(random *rand.Rand, halfway func()) {
	var calls sync.WaitGroup
	defer calls.Wait()
	var conn *dbus.Conn
	die := func() {
		if conn != nil {
			conn.Close()
		}
	}
	defer die()
	for step := range loadSteps {
		if step == loadSteps/2 {
			halfway()
		}
		if conn == nil || !conn.Connected() || random.IntN(8) == 0 {
			die()
			if conn, _ = dbus.Connect(c.bus.address(), dbus.WithContext(c.ctx)); conn == nil {
				continue
			}
		}
		calls.Go(c.loadStep(conn, random))
	}
}

// loadStep makes one call, and returns what holds its result for as long as the client lives.
func (c *busClient) loadStep(conn *dbus.Conn, random *rand.Rand) (hold func()) {
	life := conn.Context()
	root, name := conn.Object(busName, "/org/nfcsec"), fmt.Sprint("name", random.IntN(5))
	var call *dbus.Call
	switch random.IntN(7) {
	case 0, 1:
		call = root.GoWithContext(life, manager+"Connect", 0, nil, "served", options{})
	case 2:
		root.GoWithContext(life, manager+"GetSecret", 0, nil, name, options{})
	case 3:
		root.GoWithContext(life, manager+"Cancel", 0, nil, "")
	case 4: // It exports no agent, so the channel that the peer opens is refused.
		root.CallWithContext(life, manager+"RegisterService", 0, name, dbus.ObjectPath("/agent"), options{})
		return func() {
			if channel, err := c.b.Client().Connect(life, name); err == nil {
				<-life.Done()
				_ = channel.Abort()
			}
		}
	case 5:
		root.GoWithContext(life, manager+"UnregisterService", 0, nil, name)
	case 6:
		_ = conn.AddMatchSignalContext(life, dbus.WithMatchSender(busName))
		root.CallWithContext(life, managedObjects, 0)
	}
	return func() {
		if call != nil && (<-call.Done).Err == nil {
			<-life.Done()
			syscall.Close(int(call.Body[0].(dbus.UnixFD)))
		}
	}
}
