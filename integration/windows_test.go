//go:build wine

package integration

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/winetest"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A windowsLaptop is the two programs under Wine, whose reader has a board on it.
type windowsLaptop struct {
	*world
	wine  *winetest.Wine
	board deskBoard
}

// on returns the laptop for one subtest.
func (l windowsLaptop) on(t *testing.T) windowsLaptop {
	w := *newWorld(t)
	w.dir, w.b, w.env = l.dir, l.b, l.env
	l.world = &w
	return l
}

func (l windowsLaptop) exe(program string, args ...string) *program {
	return l.launch(l.wine.Command(l.ctx, slices.Concat([]string{winetest.Loader, program + ".exe"}, args)...))
}

func (l windowsLaptop) nfcsec(args ...string) *program { return l.exe("nfcsec", args...) }

func (l windowsLaptop) id() string { return strings.TrimSpace(l.nfcsec("id").succeeds()) }

// stateFile returns the path, on Linux, of a file in the user's own state folder.
func (l windowsLaptop) stateFile(name string) string {
	found, _ := filepath.Glob(l.wine.Prefix + "/drive_c/users/*/AppData/Local/nfcsec/" + name) // The pattern is well formed.
	if len(found) != 1 {
		l.Fatalf("for %s there is %q", name, found)
	}
	return found[0]
}

// The steps build on each other, as a technician's day would.
func TestWindows(t *testing.T) {
	w := newWorld(t)
	build := exec.CommandContext(w.ctx, "go", "build", "-o", w.dir+"/", module+"cmd/nfcsec", module+"cmd/nfcsec-provision")
	build.Env = append(os.Environ(), "GOOS=windows", "GOARCH=amd64", "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	wine, err := winetest.Start(w.dir, "PCSCLITE_CSOCK_NAME="+w.path("pcscd/run/pcscd.comm"))
	w.must(err)
	t.Cleanup(func() { w.must(wine.Close()) })
	laptop := windowsLaptop{world: w, wine: wine}
	t.Run("no reader", func(t *testing.T) { laptop.on(t).hasNoReader() })
	w.ctx = t.Context() // The board outlasts the patience of one step.
	laptop.board = w.boardOnDesk()
	for _, step := range []struct {
		name string
		run  func(windowsLaptop)
	}{
		{"set-up", windowsLaptop.setsUp}, {"connect", windowsLaptop.connects}, {"file with a lift", windowsLaptop.sendsAcrossALift},
		{"forward and restart", windowsLaptop.forwardsAndIsKilled}, {"pair", windowsLaptop.pairs}, {"reset", windowsLaptop.resets},
		{"fleet's run", windowsLaptop.runsInAFleet}, {"private keys", windowsLaptop.keepsKeysPrivate}, {"only on Linux", windowsLaptop.saysWhatItCannot},
	} {
		if !t.Run(step.name, func(t *testing.T) { step.run(laptop.on(t)) }) {
			return
		}
	}
}

func (l windowsLaptop) hasNoReader() {
	if status := l.nfcsec("status").succeeds(); !strings.Contains(status, "Windows has no contactless reader") {
		l.Errorf("the status is:\n%s", status)
	}
	l.nfcsec("doctor").fails("has no contactless reader")
}

func (l windowsLaptop) setsUp() {
	l.nfcsec("doctor").prints("is contactless")
	out := l.exe("nfcsec-provision", "set-up", "--settings", `.\settings`).endInput().succeeds()
	if l.must(checkSetUp(l.board.machine)); !strings.Contains(out, "ssh admin@") {
		l.Errorf("it printed %q", out)
	}
	if peers := l.nfcsec("peers").succeeds(); !strings.Contains(peers, l.b.ID) || !strings.Contains(peers, `"sensor"`) {
		l.Errorf("the peers are %q", peers)
	}
	var status socket.Status
	l.must(json.Unmarshal([]byte(l.nfcsec("status", "--json").succeeds()), &status))
	if status.ID != l.id() || len(status.Adapters) == 0 || status.Adapters[0].Driver != "winscard" {
		l.Errorf("the status is %+v", status)
	}
}

func (l windowsLaptop) connects() {
	const there, back = "a\r\nb\x1a\x00\xff\n", "c\n\x1a" // Windows must change no line end, and take no Ctrl-Z for the end.
	served := l.run(l.b, "nfcsec", "listen", "notes", "--paired").say(back).endInput()
	got := l.nfcsec("connect", "notes", "--peer", "sensor", "--timeout", "5m").say(there).endInput().succeeds()
	if theirs := served.succeeds(); got != back || theirs != there {
		l.Errorf("the laptop got %q, and the board %q", got, theirs)
	}
}

func (l windowsLaptop) sendsAcrossALift() {
	data := testrig.Pattern(1, 30_000)
	l.must(os.MkdirAll(l.path("out/logs"), 0o700))
	l.must(os.Mkdir(l.path("inbox"), 0o700))
	l.writeFile("out/logs/one", string(data), 0o600)
	var commands atomic.Int32
	const liftAt = 60
	l.board.Spy.SetHook(func(_ int, answered bool) bool {
		if !answered || commands.Add(1) != liftAt {
			return false
		}
		l.board.Air.Part(true)
		return true
	})
	receiver := l.run(l.b, "nfcsec", "receive", "inbox")
	receiver.tells("waiting for")
	l.await(l.b, testrig.Offers("files"))
	sender := l.nfcsec("send", `out\logs`, "--peer", "sensor")
	sender.tells("the devices parted")
	l.board.Air.Part(false)
	sender.succeeds()
	receiver.succeeds()
	if got, err := os.ReadFile(l.path("inbox/logs/one")); !bytes.Equal(got, data) {
		l.Errorf("%d bytes were stored (%v)", len(got), err)
	}
	if tickets, err := os.ReadDir(l.stateFile("sends")); err != nil || len(tickets) > 0 {
		l.Errorf("the send has left %v (%v)", tickets, err)
	}

	// A long input is first kept on disk. Only then does the command learn that nobody receives.
	l.nfcsec("send", "--name", "long", "-").say(strings.Repeat("x", 5<<20)).endInput().fails("not receiving files")
	if left, _ := filepath.Glob(l.wine.Prefix + "/drive_c/users/*/AppData/Local/Temp/nfcsec-*"); len(left) > 0 { // The pattern is well formed.
		l.Errorf("the send has left %q", left)
	}
}

func (l windowsLaptop) forwardsAndIsKilled() {
	id := l.id()
	served := l.run(l.b, "nfcsec", "listen", "web", "--paired").say("reply").endInput()
	l.await(l.b, testrig.Offers("web"))
	forward := l.launch(l.wine.Command(l.ctx, "sh", "-c", `echo $$; exec "$0" nfcsec.exe forward web 8080 --peer sensor`, winetest.Loader))
	process := forward.prints("")
	forward.tells("waiting for connections")
	got := l.launch(l.wine.Command(l.ctx, "socat", "-t", "300", "-", "TCP:127.0.0.1:8080")).say("request").endInput().succeeds()
	if theirs := served.succeeds(); got != "reply" || theirs != "request" {
		l.Errorf("the laptop got %q, and the board %q", got, theirs)
	}
	l.nfcsec("id").fails("another command or program is using the state directory")
	l.launch(l.wine.Command(l.ctx, "sh", "-c", `kill -KILL "$0"`, process)).succeeds()
	forward.fails("")
	if peers := l.nfcsec("peers").succeeds(); l.id() != id || !strings.Contains(peers, l.b.ID) {
		l.Errorf("after the kill, the peers are %q", peers)
	}
	l.connects()
}

func (l windowsLaptop) resets() {
	l.exe("nfcsec-provision", "reset", "--peer", "sensor").say("y\r\n").succeeds()
	if peers := l.nfcsec("peers").succeeds(); peers != "" || l.board.machine.System().Joined != "" {
		l.Errorf("the laptop has %q, and the board %+v", peers, l.board.machine.System())
	}
	before := l.id()
	if after := l.nfcsec("reset").say("y\r\n").succeeds(); strings.Contains(after, before) || l.nfcsec("peers").succeeds() != "" {
		l.Errorf("after nfcsec reset, the ID is %s", after)
	}
}

func (l windowsLaptop) pairs() {
	board := l.run(l.b, "nfcsec", "pair").say("y\n")
	digits := l.nfcsec("pair").say("y\r\n").succeeds()
	if theirs := board.succeeds(); theirs != digits || len(digits) < 6 {
		l.Errorf("the digits are %q and %q", digits, theirs)
	}
}

func (l windowsLaptop) runsInAFleet() {
	l.launch(l.shell("ssh-keygen -q -t ed25519 -N '' -f fleet-key")).succeeds()
	sign := func(id, name, list string) string {
		return l.nfcsec("fleet", "sign", "--key", "fleet-key", "--name", name, "--allow", list, id).succeeds()
	}
	l.must(l.b.Client().JoinFleet(l.ctx, sign(l.b.ID, "door", "none"), false))
	certificate := sign(l.id(), "technician", "shout")
	l.nfcsec("fleet", "join", "-").say(certificate).endInput().succeeds()
	l.nfcsec("fleet", "status").prints("technician")
	l.run(l.b, "nfcsec", "serve", "shout", "--with-args", "--", "sh", "-c", `tr a-z A-Z; echo " $NFCSEC_PEER_LABEL $0"; exit 3`)
	l.await(l.b, testrig.Offers("shout"))
	call := l.nfcsec("run", "--peer", "door", "shout", "--", "two words").say("hello").endInput()
	out, said, _ := call.wait()
	if status := call.cmd.ProcessState.ExitCode(); out != "HELLO technician two words\n" || status != 3 {
		l.Errorf("the call printed %q and %q, and exited with %d", out, said, status)
	}
	l.nfcsec("fleet", "leave").succeeds()
	if status, _, _ := l.nfcsec("fleet", "status").wait(); strings.Contains(status, "technician") {
		l.Errorf("after leaving, the status is %q", status)
	}
}

// Wine shows a file's access list as its mode, and the other way round. It gives the user's rights to
// the group too, so only the bits for others tell. The file "lock" is made with no list of its own.
func (l windowsLaptop) keepsKeysPrivate() {
	identity := l.stateFile("device/identity.json")
	info, err := os.Stat(identity)
	l.must(err)
	ordinary, err := os.Stat(l.stateFile("device/lock"))
	if l.must(err); info.Mode()&0o007 != 0 || ordinary.Mode()&0o007 == 0 {
		l.Errorf("the key has mode %v, and an ordinary file %v", info.Mode(), ordinary.Mode())
	}
	content, err := os.ReadFile(identity)
	l.must(err)
	l.must(os.Mkdir(l.path("copy"), 0o755))
	l.writeFile("copy/identity.json", string(content), 0o644)
	l.nfcsec("--state-dir", "copy", "id").fails("other users can reach")
}

func (l windowsLaptop) saysWhatItCannot() {
	for _, command := range []string{"receive", "serve", "on-tap"} {
		l.nfcsec(command, "x", "--keep").fails("works only on Linux")
	}
	l.exe("nfcsec-provision", "prepare", "x").fails("works only on Linux")
	l.nfcsec("--transport", "pn532:COM3", "status").fails("needs Linux")
	l.nfcsec("--socket", "x", "status").fails("runs only on Linux")
	l.nfcsec("forward", "web", "unix:x").fails("needs Linux")
}
