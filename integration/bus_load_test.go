package integration

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/socket"
)

// In each round, each of the clients is started loadLives times, one after the other.
const loadClients, loadLives = 20, 2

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
			clients.Go(func() {
				for life := range loadLives {
					if life == loadLives/2 {
						halfway.Done()
					}
					seed := (round*loadClients+i)*loadLives + life
					if out, err := c.b.Command(c.ctx, "bus-load-client", fmt.Sprint(seed)).CombinedOutput(); err != nil {
						t.Errorf("client %d: %v\n%s", seed, err, out)
					}
				}
			})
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

// busLoadClient is a program that makes the calls that its seed chooses, and exits in the
// middle of them. Errors are part of the load, since the bus or the daemon may be away.
func busLoadClient() {
	seed, _ := strconv.ParseUint(os.Args[1], 10, 64)
	random, ctx := rand.New(rand.NewPCG(seed, 0)), context.Background()
	conn, err := dbus.ConnectSessionBus()
	if err != nil {
		return
	}
	root := conn.Object(busName, "/org/nfcsec")
	for range 5 + random.IntN(20) {
		switch name := fmt.Sprint("name", random.IntN(5)); random.IntN(8) {
		case 0:
			root.Go(manager+"Connect", 0, nil, "served", options{})
		case 1:
			root.Call(manager+"Connect", 0, "served", options{"timeout": dbus.MakeVariant(uint32(1000))})
		case 2:
			root.Go(manager+"GetSecret", 0, nil, name, options{})
		case 3:
			root.Go(manager+"Cancel", 0, nil, "")
		case 4, 5: // It exports no agent, so the channel that the peer opens is refused.
			root.Call(manager+"RegisterService", 0, name, dbus.ObjectPath("/agent"), options{})
			go func() { _, _ = socket.Client{}.Connect(ctx, name) }()
		case 6:
			root.Go(manager+"UnregisterService", 0, nil, name)
		case 7:
			_ = conn.AddMatchSignal(dbus.WithMatchSender(busName))
			root.Call(managedObjects, 0)
		}
	}
}
