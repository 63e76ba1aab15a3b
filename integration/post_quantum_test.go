package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/socket"
)

func TestPostQuantumShowsEverywhere(t *testing.T) {
	onEachBus(t, func(t *testing.T, c *busClient) {
		for _, trusted := range []bool{false, true} {
			if trusted { // By the other side only, and while the two touch.
				c.run(c.b, "nfcsec", "trust", c.a.ID).succeeds()
				c.await(c.a, func(s report.Status) bool { return len(s.Peers) == 1 && s.Peers[0].PostQuantum })
			}
			client, server := c.open(c.a, c.b, fmt.Sprint(trusted))
			c.must(testrig.Both(client, server, 1, 1000))
			_, with, err := c.secret("x")
			c.must(err)
			var onBus bool
			peer := c.await(c.a, testrig.Linked).Peers[0]
			for c.conn.Object(busName, dbus.ObjectPath("/org/nfcsec/"+peer.Key)).StoreProperty("org.nfcsec.Peer1.PostQuantum", &onBus) != nil || onBus != trusted {
				c.must(c.ctx.Err()) // The bus follows the status.
			}
			inJSON := strings.Contains(c.run(c.a, "nfcsec", "status", "--json").succeeds(), `"post_quantum": true`)
			inText := strings.Contains(c.run(c.a, "nfcsec", "status").succeeds(), "post-quantum")
			if got := []bool{client.Peer().PostQuantum, server.Peer().PostQuantum, with.PostQuantum, inJSON, inText}; slices.Contains(got, !trusted) {
				t.Errorf("the two channels, the secret and the status say %v, and not %v", got, trusted)
			}
		}
	})
}

func TestRequiringPostQuantum(t *testing.T) {
	required := []string{"--require-post-quantum"}
	w := overSimWith(t, nil, required)
	if client, _ := w.open(w.a, w.b, "x"); !client.Peer().PostQuantum || client.Peer().Paired {
		t.Errorf("a stranger is %+v", client.Peer())
	}
	for _, other := range []string{"--plain", "--suite=nfc-sec-01"} {
		w.launch(exec.CommandContext(w.ctx, "nfcsecd", "--config", os.DevNull, "--state-dir", w.path("unused"), "--socket", w.path("unused.sock"), "--bus", "none", required[0], other)).fails("require_post_quantum excludes")
	}
	w = overSimWith(t, []string{"--suite", "nfc-sec-01"}, required)
	w.await(w.b, func(s report.Status) bool {
		return strings.Contains(s.Adapters[0].Error, "the peer offered nfc-sec-01") && len(s.Peers) == 0
	})
}

func testReleaseIsRefused(t *testing.T, release, name string) {
	w, args := newWorld(t), map[string][]string{"a": {"--require-post-quantum"}, "b": {"--require-post-quantum"}}
	args[name] = nil
	w.bin = map[string]string{name: filepath.Join(requireRelease(t, release), "bin")}
	w.linkOverSim(args["a"], args["b"])
	today, old := w.a, w.b
	if name == "a" {
		today, old = old, today
	}
	for _, command := range []string{"connect x", "secret x", "pair"} {
		w.run(today, "nfcsec", strings.Fields(command)...).fails("the peer's nfcsecd is too old")
	}
	_, _, err := testrig.Open(w.ctx, old.Client(), today.Client(), "x")
	w.refused(err, "refused")
}

// testKeyExchange has two strangers that touch get a pair key, and use it.
func testKeyExchange(w *world) {
	_, err := w.b.Client().Trust(w.ctx, w.a.ID, socket.Terms{})
	w.must(err)
	client, server := w.open(w.b, w.a, "sealed")
	if w.must(testrig.Both(client, server, 1, 1000)); !client.Peer().PostQuantum || !server.Peer().PostQuantum {
		w.Errorf("the two see %+v and %+v", client.Peer(), server.Peer())
	}
}
