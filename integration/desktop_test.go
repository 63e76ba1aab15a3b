package integration

import (
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func TestBusMeetsAndGuards(t *testing.T) { onEachBus(t, testBusMeetsAndGuards) }

func testBusMeetsAndGuards(t *testing.T, c *busClient) {
	theirs := c.run(c.b, "nfcsec", "meet", "x", "--json").endInput()
	var fd dbus.UnixFD
	var path dbus.ObjectPath
	var first bool
	c.must(c.root.Call(manager+"Meet", 0, "x", options{"guard": dbus.MakeVariant(true)}).Store(&fd, &path, &first))
	conn := c.connOf(fd)
	_, err := conn.Write(make([]byte, 10_000))
	c.must(err)
	c.await(c.b, func(s report.Status) bool { return len(s.Channels) == 1 })
	for delivered := uint64(0); delivered == 0; { // The counts are not signalled.
		c.must(c.conn.Object(busName, path).StoreProperty("org.nfcsec.Channel1.BytesDelivered", &delivered))
	}
	c.must(conn.Close()) // The guard byte is unread, as after a crash.
	if _, said, err := theirs.wait(); err == nil || !first || !strings.Contains(said, `"first":false`) || !strings.Contains(said, "the peer's program failed") {
		t.Errorf("this side was first: %v; the other ended with %v: %s", first, err, said)
	}
}

// greets requires that an example and a command on the peer swap their greetings.
func (c *busClient) greets(example *program, command string) {
	c.Helper()
	theirs := c.run(c.b, "nfcsec", command, "notes").say("welcome\n").endInput()
	if here, there := example.succeeds(), theirs.succeeds(); here != "welcome\n" || there != "hello\n" {
		c.Errorf("they got %q and %q", here, there)
	}
}

func TestExampleWithSDBus(t *testing.T) {
	onEachBus(t, func(_ *testing.T, c *busClient) {
		c.greets(c.launch(c.shell(`cc -Wall -Werror -o meet "$ROOT/examples/c/sdbus_meet.c" -lsystemd
			DBUS_SYSTEM_BUS_ADDRESS=$DBUS_SESSION_BUS_ADDRESS exec ./meet`)), "meet")
	})
}

// The examples run behind the filter that Flatpak uses, with the permission of the example manifest.
func TestExamplesInASandbox(t *testing.T) { onEachBus(t, testExamplesInASandbox) }

func testExamplesInASandbox(_ *testing.T, c *busClient) {
	proxy := c.launch(c.shell(`talk=$(sed -n 's/.*--system-talk-name=/--talk=/p' "$ROOT/examples/flatpak/permissions.yml")
		exec xdg-dbus-proxy --fd=1 "$DBUS_SESSION_BUS_ADDRESS" "$PWD/sandbox" --filter $talk`))
	_, err := proxy.stdout.ReadByte()
	c.must(err)
	inSandbox := func(program string) *program {
		return c.launch(c.shell(`DBUS_SYSTEM_BUS_ADDRESS=unix:path=$PWD/sandbox exec ` + program))
	}
	c.greets(inSandbox(`"$ROOT/examples/python/dbus_connect.py"`), "listen")

	agent := inSandbox(`"$ROOT/examples/python/pairing_agent.py"`).say("y\n")
	agent.prints("waiting")
	digits := c.run(c.b, "nfcsec", "pair").say("y\n").succeeds()
	agent.prints(strings.TrimSpace(digits))
	agent.prints("paired " + c.b.ID)
	c.signalled("TrustChanged")
}

func TestSimHasASpeed(t *testing.T) {
	w := newWorld(t)
	const speed = ",rate=20000,delay=5ms"
	w.b = w.start("b", "--transport", "sim:"+w.path("air")+",role=target"+speed)
	w.a = w.start("a", "--transport", "sim:"+w.path("air")+",role=initiator"+speed)
	w.exchange(w.a, w.b, "x", 10_000)
}
