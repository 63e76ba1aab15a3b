package integration

import (
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

func (w *world) fleetRecipe(d *testrig.Device, text string, oldNew ...string) *program {
	return w.recipeOn("docs/fleet.md", d, text, oldNew...)
}

// inFleet follows the manual, and returns a laptop a that touches the board b.
func inFleet(t *testing.T) *world {
	w, nobody := newWorld(t), &testrig.Device{Socket: "/nonexistent"}
	w.fleetRecipe(nobody, "-f fleet-key", "-f fleet-key", "-N '' -f fleet-key").succeeds()
	id := w.fleetRecipe(nobody, "--init", "/mnt/image/var/lib/nfcsec", "b", "nfcsecd", "nfcsecd --config /dev/null").succeeds()
	if w.linkOverSim(nil, nil); id != w.b.ID+"\n" {
		t.Fatalf("--init printed %q, and the board is %s", id, w.b.ID)
	}
	w.fleetRecipe(w.a, "fleet join laptop1.cert").succeeds()
	return w
}

func TestFleetRecipes(t *testing.T) {
	w := inFleet(t)
	shown := w.launch(w.shell("ssh-keygen -L -f laptop1.cert")).succeeds() + w.run(w.a, "nfcsec", "fleet", "status").succeeds()
	fingerprint := strings.Fields(w.launch(w.shell("ssh-keygen -l -f fleet-key.pub")).succeeds())[1]
	if !strings.Contains(shown, `Key ID: "laptop1"`) || strings.Count(shown, fingerprint) != 2 {
		t.Errorf("ssh-keygen and fleet status say:\n%s", shown)
	}

	w.launch(w.shell(`head -c 64 /dev/urandom >board7.key; truncate -s 20M disk
		/sbin/cryptsetup -q luksFormat --type luks1 --pbkdf-force-iterations 1000 disk board7.key`)).succeeds()
	board := w.fleetRecipe(w.b, "cryptsetup", "cryptsetup open", "/sbin/cryptsetup open --test-passphrase", "/dev/sda2 data", "disk")
	w.await(w.b, testrig.Offers("disk"))
	w.fleetRecipe(w.a, "connect disk").succeeds()
	board.succeeds()

	w.launch(w.shell("ssh-keygen -q -t ed25519 -N '' -f id_ed25519")).succeeds()
	w.fleetRecipe(w.a, "-s fleet-key").succeeds()
	checker := ssh.CertChecker{IsUserAuthority: func(key ssh.PublicKey) bool { return ssh.FingerprintSHA256(key) == fingerprint }}
	sshd := w.listenTCP()
	served := testrig.Background(func() error {
		return testrig.ServeSSH(sshd, &ssh.ServerConfig{PublicKeyCallback: checker.Authenticate})
	})
	w.run(w.b, "nfcsec", "expose", "ssh", sshd.Addr().String())
	w.await(w.b, testrig.Offers("ssh"))
	w.recipe(w.a, "ProxyCommand", "ssh -o", testrig.SSHAlone+" IdentityFile=id_ed25519 -o", "@sensor", "@board7").succeeds()
	w.must(served())
	w.run(w.a, "nfcsec", "fleet", "join", "id_ed25519-cert.pub").fails("is for ssh")

	w.run(w.b, "nfcsec", "fleet", "revoke", "--key", "fleet-key", "laptop1.cert").succeeds()
	w.run(w.a, "nfcsec", "connect", "ssh").fails("has revoked this device's certificate")
	w.must(w.a.AwaitLog(w.ctx, "certificate revoked"))
	if got := w.run(w.a, "nfcsec", "fleet", "status", "--json").succeeds(); !strings.Contains(got, `"state": "revoked"`) {
		t.Errorf("the laptop's status is %s", got)
	}
}

func TestOnTap(t *testing.T) {
	testrig.Needs(t, "a shell")
	w := inFleet(t)
	w.field.MoveTo("")
	w.await(w.a, testrig.Unlinked)
	stranger, second := w.simTarget("stranger"), w.simTarget("second")
	w.run(second, "sh", "-ec", "nfcsec fleet sign --key fleet-key --name board8 --allow none $(nfcsec id) | nfcsec fleet join -").succeeds()
	w.writeFile("app.deb", "first release", 0o600)
	for _, d := range []*testrig.Device{stranger, second} {
		w.run(d, "nfcsec", "serve", "update", "--", "cp", "/dev/stdin", d.Name+".deb")
		w.await(d, testrig.Offers("update"))
	}
	stuck, err := w.b.Client().Listen(w.ctx, "update") // This board takes the channel, and never answers.
	w.must(err)
	defer stuck.Close()
	startRound := func() *program {
		return w.recipeOn("docs/visit.md", w.a, "a round", "nfcsec on-tap", "exec nfcsec on-tap")
	}
	round := startRound()
	round.tells("waiting for devices")
	touch := func(d *testrig.Device) {
		from := len(w.a.Log())
		w.field.MoveTo(w.path(d.Name + ".air"))
		w.must(w.a.AwaitLogFrom(w.ctx, from, `"peer linked" peer=`+d.ID))
	}
	visitOf := func(d *testrig.Device) {
		if got := round.tells("visit of"); !strings.Contains(got, d.ID) {
			t.Fatalf("got %q, want %s", got, d.Name)
		}
	}
	touch(stranger)
	touch(w.b)
	visitOf(w.b)
	touch(w.b) // The hand slips.
	w.field.MoveTo("")
	w.await(w.a, testrig.Unlinked)
	w.must(errors.Join(w.a.Stop(), w.a.Start(w.ctx)))
	touch(second)
	visitOf(second)
	round.prints("board8: exit status 0")
	round.signal(syscall.SIGTERM)
	round.succeeds()

	w.writeFile("app.deb", "second release", 0o600)
	startRound().prints("board8: exit status 0")
	if member, other := w.content("second.deb"), w.content("stranger.deb"); member != "second release" || other != "" {
		t.Errorf("the member has %q, and the stranger %q", member, other)
	}
}

func TestOnTapIsNotHeldUpAndStopsAllThatItStarted(t *testing.T) {
	testrig.Needs(t, "a shell")
	w := overSim(t)
	round := w.run(w.a, "nfcsec", "on-tap", "--", "sh", "-c", `trap "" TERM; echo "$NFCSEC_PEER"; sleep 1000 & wait`)
	round.prints(w.b.ID)
	next := w.simTarget("next")
	w.field.MoveTo(w.path("next.air"))
	round.prints(next.ID)
	w.must(round.cmd.Process.Signal(syscall.SIGTERM))
	round.succeeds() // Its output ends only when every sleep has.
}

func TestOwnersKeyInEachForm(t *testing.T) {
	w := overSim(t)
	w.launch(exec.CommandContext(w.ctx, "ssh-agent", "-D", "-a", w.path("agent"))).prints("SSH_AUTH_SOCK")
	use := func(key string) string {
		return fmt.Sprintf(`nfcsec fleet sign --key %[1]s --name a --allow all %[2]s >cert; nfcsec fleet join cert; nfcsec fleet revoke --key %[1]s cert`, key, w.a.ID)
	}
	shell := func(script string) *program {
		return w.run(w.a, "setsid", "-w", "bash", "-ec", "export SSH_AUTH_SOCK=agent; "+script)
	}
	for _, kind := range []string{"ed25519", "ecdsa", "rsa"} {
		shell(fmt.Sprintf("ssh-keygen -q -t %s -N '' -f %[1]s; %s", kind, use(kind))).succeeds()
		shell(use(kind + ".pub")).fails("run ssh-add")
		shell(fmt.Sprintf("ssh-add -q %s; ssh-keygen -q -p -a 1 -N secret -f %[1]s; %s; %s", kind, use(kind+".pub"), use(kind))).succeeds()
	}
	shell("ssh-add -D; " + use("rsa")).fails("no terminal")
	for passphrase, want := range map[string]string{"secret": "ssh-ed25519-cert", "wrong": "not the passphrase"} {
		onTerminal := w.run(w.a, "env", "SSH_AUTH_SOCK=", python, "-c", "import pty, sys; pty.spawn(sys.argv[1:])", "nfcsec", "fleet", "sign", "--key", "ed25519", "--name", "a", "--allow", "all", w.a.ID)
		_, err := onTerminal.stdout.ReadString(':')
		w.must(err)
		if got := onTerminal.say(passphrase + "\r").succeeds(); !strings.Contains(got, want) || strings.Contains(got, passphrase) {
			t.Errorf("with %q the terminal shows %q", passphrase, got)
		}
	}

	private, err := os.ReadFile(w.path("ed25519"))
	w.must(err)
	for _, script := range []string{`nfcsec fleet join ed25519`, `nfcsec fleet join -- "$(cat ed25519)"`, `nfcsec fleet join "$(cat ed25519)"`, `mkdir image; cp ed25519 image/fleet.cert; nfcsecd --config /dev/null --init --state-dir image`} {
		if _, said, err := shell(script).wait(); err == nil || !strings.Contains(said, "private key") || strings.Contains(said, strings.Fields(string(private))[5][:20]) {
			t.Errorf("%s gave %v: %s", script, err, said)
		}
	}
}

func TestAnEditOfTheStateActsByItself(t *testing.T) {
	w := overSim(t)
	peers := filepath.Join(w.a.StateDir, "peers.json")
	w.must(os.WriteFile(peers, fmt.Appendf(nil, `{"version":1,"peers":[{"id":%q,"label":"by hand"}]}`, w.b.ID), 0o600))
	w.await(w.a, func(s report.Status) bool { return len(s.Peers) == 1 && s.Peers[0].Label == "by hand" })
	w.must(os.WriteFile(peers, []byte("{"), 0o600))
	w.await(w.a, func(s report.Status) bool { return len(s.Problems) == 1 })
	w.must(os.Remove(peers))
	w.await(w.a, func(s report.Status) bool { return len(s.Problems) == 0 && !s.Peers[0].Paired })
}

func TestBusChangesRightsAndFleets(t *testing.T) { onEachBus(t, testBusChangesRightsAndFleets) }

func testBusChangesRightsAndFleets(t *testing.T, c *busClient) {
	c.await(c.a, testrig.Linked)
	c.must(c.root.Call(manager+"TrustFor", 0, c.b.ID, "b", "ssh").Err)
	c.signalled("PropertiesChanged", `Allow:"ssh"`)
	c.failed(c.root.Call(manager+"SetAllowed", 0, "b", "").Err, "BadRequest")
	c.must(c.root.Call(manager+"SetAllowed", 0, "b", "web,files").Err)
	owner := testrig.NewOwner(1)
	own := owner.Sign(c.a.ID, "a", allow.All, time.Hour)
	c.must(c.root.Call(manager+"JoinFleet", 0, "\ufeff"+own.String()+"\r\n", false).Err)
	c.must(c.root.Call(manager+"Revoke", 0, base64.StdEncoding.EncodeToString(owner.Revoke(own).Raw)).Err)
	wantCarriedOverTheBus(c.world, c.root, owner)
	var lists map[string]string
	var fleets, left []options
	var id string
	c.must(errors.Join(c.root.Call(manager+"GetAllowed", 0).Store(&lists), c.root.Call(manager+"GetFleets", 0).Store(&fleets)))
	c.must(errors.Join(c.root.Call(manager+"LeaveFleets", 0).Err, c.root.Call(manager+"GetFleets", 0).Store(&left), c.root.Call(manager+"Reset", 0).Store(&id)))
	if lists[c.b.ID] != "files,web" || len(fleets) != 1 || fleets[0]["state"].Value() != "revoked" || len(left) > 0 || id == c.a.ID {
		t.Errorf("got %v, %v, %v and %s", lists, fleets, left, id)
	}
	c.signalled("PropertiesChanged", id)
	c.must(c.b.AwaitLog(c.ctx, id))
}

func TestBusSaysWhoVouchesForAPeer(t *testing.T) { onEachBus(t, testBusSaysWhoVouchesForAPeer) }

func testBusSaysWhoVouchesForAPeer(t *testing.T, c *busClient) {
	owner := testrig.NewOwner(1)
	theirs := owner.Sign(c.b.ID, "b", allow.All, time.Hour)
	c.must(c.a.Client().JoinFleet(c.ctx, owner.Sign(c.a.ID, "a", allow.All, 0).String(), false))
	c.must(c.b.Client().JoinFleet(c.ctx, theirs.String(), false))
	c.await(c.a, func(s report.Status) bool { return len(s.Peers) > 0 && s.Peers[0].Paired })
	peersHalf := testrig.Background(func() error {
		_, _, err := c.b.Client().Secret(c.ctx, "key")
		return err
	})
	var secret []byte
	var info options
	c.must(c.root.Call(manager+"GetSecret", 0, "key", options{}).Store(&secret, &info))
	c.must(peersHalf())
	if info["owner"].Value() != theirs.FleetKey().String() || info["expires"].Value() != theirs.Expires().UTC().Format(time.RFC3339) {
		t.Errorf("the info is %v", info)
	}
}
