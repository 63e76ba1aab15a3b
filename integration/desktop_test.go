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

// The examples run behind the filter that Flatpak uses, with the permission of the example manifest.
func TestExamplesInASandbox(t *testing.T) { onEachBus(t, testExamplesInASandbox) }

func testExamplesInASandbox(t *testing.T, c *busClient) {
	proxy := c.launch(c.shell(`cc -Wall -Werror -o meet "$ROOT/examples/c/sdbus_meet.c" -lsystemd
		talk=$(sed -n 's/.*--system-talk-name=/--talk=/p' "$ROOT/examples/flatpak/permissions.yml")
		exec xdg-dbus-proxy --fd=1 "$DBUS_SESSION_BUS_ADDRESS" "$PWD/sandbox" --filter $talk`))
	_, err := proxy.stdout.ReadByte()
	c.must(err)
	inSandbox := func(program string) *program {
		return c.launch(c.shell(`DBUS_SYSTEM_BUS_ADDRESS=unix:path=$PWD/sandbox exec ` + program))
	}
	ours := inSandbox("./meet")
	if theirs, got := c.run(c.b, "nfcsec", "meet", "notes").say("welcome\n").endInput().succeeds(), ours.succeeds(); theirs != "hello\n" || got != "welcome\n" {
		t.Errorf("they got %q and %q", theirs, got)
	}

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
