package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/pcsctest"
)

// A deskBoard is a new board with a PN532, on the reader of a real pcscd. Its daemon is w.b.
type deskBoard struct {
	*pcsctest.Desk
	machine *boardtest.Machine
}

// boardOnDesk also writes the files settings and key.pub, with which checkSetUp passes.
func (w *world) boardOnDesk() deskBoard {
	testrig.Needs(w, "pcscd")
	desk, err := pcsctest.NewDesk(w.dir, emu.PN532Options{})
	w.must(err)
	w.Cleanup(func() { w.must(desk.Close()) })
	w.env = []string{desk.Env()}
	w.b = w.start("b", "--transport", "pn532:"+desk.Port+",role=card")
	machine := boardtest.NewMachine(w.TB, w.path("image"))
	label := machine.Prepare(w.b.ID)
	machine.Serve(w.b.Client())
	w.writeFile("key.pub", installersKey+"\n", 0o644)
	const settings = "label = %q\ncountry = 'DE'\nnetwork = %q\npassword = %q\nhost_name = 'sensor'\nssh_key = 'key.pub'\n"
	w.writeFile("settings", fmt.Sprintf(settings, label.Text(), boardtest.Network, boardtest.Password), 0o644)
	return deskBoard{desk, machine}
}

// alone prepares a program for which no daemon runs, with the home folder "home".
func (w *world) alone(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(w.ctx, program, args...)
	cmd.Env = slices.Concat(os.Environ(), w.env, []string{"NFCSEC_SOCKET=" + w.path("no-daemon"), "HOME=" + w.path("home"), "XDG_STATE_HOME="})
	return cmd
}

// withoutRoot runs one of the programs as an ordinary user, even if the test has root.
func (w *world) withoutRoot(program string, args ...string) *program {
	const nobody = 65534
	w.must(os.MkdirAll(w.path("home"), 0o700))
	cmd := w.alone(program, args...)
	if os.Geteuid() != 0 {
		return w.launch(cmd)
	}
	if _, err := os.Stat(w.path(program)); err != nil { // The folder of the original is root's alone.
		content, err := os.ReadFile(cmd.Path)
		w.must(err)
		w.writeFile(program, string(content), 0o755)
	}
	w.must(os.Chmod(w.dir, 0o755))
	w.must(os.Chown(w.path("home"), nobody, nobody))
	cmd.Path = w.path(program)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	return w.launch(cmd)
}

func TestAUserWithNoRootAndNoDaemonSetsABoardUp(t *testing.T) {
	w := newWorld(t)
	board := w.boardOnDesk()
	out := w.withoutRoot("nfcsec-provision", "set-up", "--transport", "pcsc", "--settings", "settings").endInput().succeeds()
	if w.must(checkSetUp(board.machine)); !strings.Contains(out, "ssh admin@") {
		t.Errorf("it printed %q", out)
	}
	identity, err := os.Stat(w.path("home/.local/state/nfcsec/device/identity.json"))
	if err != nil || identity.Mode().Perm() != 0o600 || identity.Sys().(*syscall.Stat_t).Uid == 0 {
		t.Fatalf("the identity is %+v (%v)", identity, err)
	}

	// The other command has the same identity and trust.
	if status := w.withoutRoot("nfcsec", "--transport", "pcsc", "status").succeeds(); !strings.Contains(status, "adapter  pcsc0") {
		t.Errorf("the status is:\n%s", status)
	}
	served := w.run(w.b, "nfcsec", "listen", "notes", "--paired").endInput()
	served.tells("waiting for")
	w.withoutRoot("nfcsec", "--transport", "pcsc", "connect", "notes", "--peer", "sensor", "--timeout", "5m").say("hello").endInput().succeeds()
	if got := served.succeeds(); got != "hello" {
		t.Errorf("the board got %q", got)
	}
	w.withoutRoot("nfcsec-provision", "reset", "--transport", "pcsc", "--peer", "sensor").say("y\n").succeeds()
	if peers := w.withoutRoot("nfcsec", "--transport", "pcsc", "peers").succeeds(); peers != "" || board.machine.System().Joined != "" {
		t.Errorf("after the reset the laptop has %q, and the board %+v", peers, board.machine.System())
	}
}

func TestARadioThatTheDaemonHoldsIsAnError(t *testing.T) {
	w := newWorld(t)
	board := w.boardOnDesk()
	w.a = w.start("a", "--transport", "pcsc")
	w.await(w.a, testrig.Linked)
	reader := w.launch(w.alone("nfcsec-provision", "set-up", "--transport", "pcsc", "--settings", "settings")).endInput()
	port := w.launch(w.alone("nfcsec", "--transport", "pn532:"+board.Port, "--state-dir", "other", "connect", "x", "--max-time", "5m")).endInput()
	reader.fails("if that program is nfcsecd, leave --transport out")
	port.fails("if that program is nfcsecd, leave --transport out")
}

func TestDoctorWithAnOwnDevice(t *testing.T) {
	testrig.Slow(t)
	w := newWorld(t)
	board := w.plugBoard(new(emu.Air), 0, emu.PN532Options{}, "board")
	findings, _, _ := w.launch(w.alone("nfcsec", "--transport", board, "doctor")).wait()
	if !strings.Contains(findings, "a PN532 answers on ") || strings.Contains(findings, "nfcsec (process") {
		t.Errorf("for a board that works it printed:\n%s", findings)
	}

	silent := w.plugBoard(new(emu.Air), 0, emu.PN532Options{FastestBaud: 1}, "silent")
	doctor := w.launch(w.alone("nfcsec", "--transport", silent, "doctor"))
	doctor.prints("the PN532 does not answer")
	doctor.fails("there are problems")
}

// bySim starts nfcsec with a device of its own, on a link as slow as a real one.
func (w *world) bySim(role string, args ...string) *program {
	own := []string{"--transport", "sim:air,rate=10000,delay=25ms,role=" + role, "--state-dir", role}
	return w.launch(w.alone("nfcsec", append(own, args...)...))
}

func TestCommandsWithTheirOwnDevicesEndOnlyOnceDelivered(t *testing.T) {
	w := newWorld(t)
	testrig.Slow(t)
	both := func(input string, args ...string) [2]string {
		a, b := w.bySim("initiator", args...).say(input).endInput(), w.bySim("target", args...).say(input).endInput()
		return [2]string{a.succeeds(), b.succeeds()}
	}
	both("y\n", "pair")
	if secrets := both("", "secret", "key", "--paired"); secrets[0] != secrets[1] || len(secrets[0]) < 32 {
		t.Errorf("the secrets differ, or have only %d bytes", len(secrets[0]))
	}
	data := string(testrig.Pattern(1, 20_000))
	if got := both(data, "meet", "x", "--paired"); got != [2]string{data, data} {
		t.Errorf("%d and %d bytes arrived", len(got[0]), len(got[1]))
	}
	w.writeFile("file", data, 0o600)
	w.must(os.Mkdir(w.path("inbox"), 0o700))
	for _, roles := range [][2]string{{"initiator", "target"}, {"target", "initiator"}} {
		receiver := w.bySim(roles[0], "receive", "inbox")
		w.bySim(roles[1], "send", "file", "--name", roles[0], "--timeout", "5m").succeeds()
		receiver.succeeds()
		if got, err := os.ReadFile(w.path("inbox/" + roles[0])); string(got) != data {
			t.Errorf("%d bytes were stored (%v)", len(got), err)
		}
	}
}

func TestMistakesWithAnOwnDevice(t *testing.T) {
	w := newWorld(t)
	w.bySim("target", "listen", "x").tells("waiting for")
	w.bySim("target", "id").fails(`another command or program is using the state directory "target"`)
	var result struct {
		RetrySafe bool `json:"retry_safe"`
	}
	_, printed, _ := w.bySim("target", "connect", "x", "--json").wait()
	if json.Unmarshal([]byte(printed), &result) != nil || !result.RetrySafe {
		t.Errorf("with --json it printed %q", printed)
	}
	w.bySim("target", "setup-code").succeeds() // It opens no device.
	for words, want := range map[string]string{
		"--state-dir x id":                  "--state-dir needs --transport",
		"--transport pcsc --state-dir= id":  "--state-dir is empty",
		"--transport pcsc --socket x id":    "give one of them",
		"--transport wifi id":               "unknown transport",
		"--transport= id":                   "unknown transport",
		"--transport pcsc on-tap -- nfcsec": "on-tap needs the daemon",
		"id":                                "cannot reach the daemon",
	} {
		w.launch(w.alone("nfcsec", strings.Fields(words)...)).fails(want)
	}
	if _, err := os.Stat(w.path("home")); err == nil {
		t.Error("a command that failed has made an identity")
	}
}
