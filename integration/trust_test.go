package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

func (w *world) trusts(d *testrig.Device, id string) bool {
	return strings.Contains(w.run(d, "nfcsec", "peers", "--json").succeeds(), id)
}

// startPairing returns the two commands, each at its question.
func (w *world) startPairing() (a, b *program) {
	a, b = w.run(w.a, "nfcsec", "pair"), w.run(w.b, "nfcsec", "pair")
	if ours, theirs := a.prints("\n"), b.prints("\n"); ours != theirs || len(ours) != 6 {
		w.Fatalf("the codes are %q and %q", ours, theirs)
	}
	return a, b
}

func TestPairing(t *testing.T) { testPairing(overSim(t)) }

func testPairing(w *world) {
	w.await(w.a, testrig.Linked)
	w.run(w.a, "nfcsec", "pair", "--timeout", "200ms").say("y\n").fails("(timeout)")
	a, b := w.startPairing()
	a.say("y\n")
	b.say("n\n").fails("declined on this side")
	a.fails("declined on the other device")
	a, b = w.startPairing()
	a.endInput().fails("no input to read the answer from")
	b.fails("the other device stopped pairing") // without being answered
	a, b = w.startPairing()
	a.say("n\n").fails("declined on this side")
	b.fails("declined on the other device")
	if w.trusts(w.a, w.b.ID) || w.trusts(w.b, w.a.ID) {
		w.Fatal("a declined pairing was stored")
	}

	a, b = w.startPairing()
	a.say("maybe\nY\n")
	w.cut()
	b.say("yes\n").succeeds()
	a.succeeds()
	w.must(errors.Join(w.b.Stop(), w.b.Start(w.ctx)))
	from, to := w.a.Client(), w.b.Client()
	from.Peer, to.Paired = "b", true
	client, server, err := testrig.Open(w.ctx, from, to, "private")
	w.must(err)
	if !client.Peer().Paired || !server.Peer().Paired {
		w.Errorf("the peers are %+v and %+v", client.Peer(), server.Peer())
	}
	otherClient, otherServer := w.open(w.a, w.b, "public")
	w.run(w.b, "nfcsec", "unpair", w.a.ID[:8]).succeeds()
	w.is(testrig.Expect(client, nil), syscall.ECONNRESET)
	w.is(testrig.Expect(server, nil), syscall.ECONNRESET)
	w.must(testrig.Both(otherClient, otherServer, 1, 100))
	_, _, err = testrig.Open(w.ctx, from, to, "again")
	w.refused(err, "not-paired")
}

func TestRequirePaired(t *testing.T) {
	w := overSimWith(t, nil, []string{"--require-paired"})
	for _, ends := range [][2]*testrig.Device{{w.a, w.b}, {w.b, w.a}} {
		_, _, err := testrig.Open(w.ctx, ends[0].Client(), ends[1].Client(), "x")
		w.refused(err, "not-paired")
		_, _, err = ends[0].Client().Secret(w.ctx, "x")
		w.refused(err, "not-paired")
	}
	w.run(w.b, "nfcsec", "connect", "x", "--peer", "a").fails("unknown-peer") // a label that nobody has vouched for
	a, b := w.startPairing()
	a.say("y\n")
	b.say("y\n").succeeds()
	w.exchange(w.a, w.b, "now", 100)
}

// The relay is two daemons that take the names of their victims.
func TestRelayIsNotPaired(t *testing.T) {
	w := overSim(t)
	w.run(w.a, "nfcsec", "trust", w.b.ID, "--label", "b").succeeds()
	w.run(w.b, "nfcsec", "trust", w.a.ID).succeeds()
	left := w.simTarget("left", "--name", "b")
	w.field.MoveTo(w.path("left.air"))
	right := w.start("right", "--name", "a", "--role", "initiator", "--transport", "sim:"+w.path("b.air"))
	picky := w.b.Client()
	picky.Paired = true
	_, _, err := testrig.Open(w.ctx, right.Client(), picky, "private")
	w.refused(err, "not-paired")
	w.must(w.a.AwaitLog(w.ctx, left.ID))
	w.run(w.a, "nfcsec", "connect", "x", "--paired").fails("not-paired")
	w.run(w.a, "nfcsec", "connect", "x", "--peer", "b", "--timeout", "100ms").fails("another device is touching: " + left.ID)
}

func TestBusPairsAndShowsTheWait(t *testing.T) { onEachBus(t, testBusPairsAndShowsTheWait) }

func testBusPairsAndShowsTheWait(t *testing.T, c *busClient) {
	theirs := c.run(c.b, "nfcsec", "pair").say("y\n")
	codes := make(chan string, 1)
	c.must(c.conn.ExportMethodTable(map[string]any{
		"ConfirmPairing": func(_ dbus.ObjectPath, code string) (bool, *dbus.Error) { codes <- code; return true, nil },
	}, "/agent", "org.nfcsec.Agent1"))
	var id string
	var labels map[string]string
	c.must(c.root.Call(manager+"Pair", 0, dbus.ObjectPath("/agent"), options{}).Store(&id))
	c.must(c.root.Call(manager+"GetPairedPeers", 0).Store(&labels))
	if code := <-codes; theirs.succeeds() != code+"\n" || id != c.b.ID || labels[id] != "b" {
		t.Errorf("paired with %s by %s, giving %v", id, code, labels)
	}
	c.signalled("PropertiesChanged", "Paired:true")
	c.must(c.root.Call(manager+"SetLabel", 0, "B", "board").Err)
	c.signalled("PropertiesChanged", `Label:"board"`)
	for _, name := range []string{"", " "} {
		c.failed(c.root.Call(manager+"Connect", 0, "x", options{"peer": dbus.MakeVariant(name)}).Err, "BadRequest")
		c.failed(c.root.Call(manager+"Unpair", 0, name).Err, "BadRequest")
	}
	c.must(c.root.Call(manager+"Unpair", 0, "board").Err)
	c.signalled("PropertiesChanged", "Paired:false")
	c.must(c.root.Call(manager+"Trust", 0, id, "").Err)

	_, _, path := c.connect("patient")
	c.field.MoveTo("")
	c.signalled(string(path), `State:"waiting"`)
	c.field.MoveTo(c.path("b.air"))
	c.signalled("PropertiesChanged", string(path), `State:"open"`)
}

func TestKillsNeverLoseState(t *testing.T) { testKills(newWorld(t), 40) }

func testKills(w *world, kills int) {
	d, r := w.simTarget("d"), rand.New(rand.NewPCG(3, 3))
	identity, stored := d.ID, []string{}
	for round := range kills {
		first := make(chan struct{})
		writing := testrig.Background(func() error {
			for i := 0; ; i++ {
				id := fmt.Sprintf("%032x%032x", round, i)
				_, err := control.Ask(w.ctx, d.Socket, line.Request{Verb: line.Trust, Name: id})
				if i == 0 {
					close(first)
				}
				if err != nil {
					return err
				}
				stored = append(stored, id)
			}
		})
		<-first
		time.Sleep(time.Duration(r.IntN(5000)) * time.Microsecond) // chooses the moment; nothing waits on it
		d.Kill()
		_ = writing()
		w.must(d.Start(w.ctx))
		list := w.run(d, "nfcsec", "peers").succeeds()
		for _, id := range stored {
			if d.ID != identity || !strings.Contains(list, id) {
				w.Fatalf("kill %d lost %s or the identity", round, id)
			}
		}
	}
	if len(stored) < kills {
		w.Errorf("only %d peers were stored", len(stored))
	}

	w.must(d.Stop())
	store := filepath.Join(d.StateDir, "peers.json")
	w.must(os.WriteFile(store, []byte("{damaged"), 0o600))
	err := d.Start(w.ctx)
	d.Kill()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited || !strings.Contains(err.Error(), "peers.json\" is damaged") {
		w.Errorf("with a damaged store: %v", err)
	}
	if now, _ := os.ReadFile(store); string(now) != "{damaged" {
		w.Errorf("the damaged store became %q", now)
	}
}
