package integration

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

func (w *world) setupCode() string {
	return w.launch(w.shell("nfcsec --socket none setup-code")).succeeds()
}

func (w *world) pairByCode(d *testrig.Device, code string, args ...string) *program {
	return w.run(d, "nfcsec", append([]string{"pair", "--code-file", "-"}, args...)...).say(code).endInput()
}

func (w *world) writeFile(name, content string, mode os.FileMode) {
	w.Helper()
	w.must(os.WriteFile(w.path(name), []byte(content), mode))
}

func TestSetupCode(t *testing.T) {
	for _, deviceIs := range []string{"initiator", "target"} {
		t.Run(deviceIs, func(t *testing.T) {
			w := overSim(t, "--require-paired", "--verbose")
			device, laptop, code := w.a, w.b, w.setupCode()
			if deviceIs == "target" {
				device, laptop = laptop, device
			}
			waiting := w.pairByCode(device, code)
			mistaken := w.pairByCode(laptop, w.setupCode())
			waiting.tells("cannot pair with " + laptop.ID + ": it has another setup code")
			mistaken.tells("still waiting")
			if w.trusts(device, laptop.ID) || w.trusts(laptop, device.ID) || w.await(laptop, testrig.Linked).Peers[0].Label != "" {
				t.Error("a wrong code was trusted, or told the label")
			}
			w.must(mistaken.cmd.Process.Kill())
			_, _, _ = mistaken.wait()
			w.pairByCode(laptop, strings.ToLower(code), "--label", "sensor").succeeds()
			if waiting.tells(`as "` + laptop.Name + `"`); !w.trusts(laptop, "sensor") || waiting.succeeds() != "" {
				t.Error("the label was not stored")
			}
			if strings.Contains(device.Log()+laptop.Log(), code[:9]) {
				t.Error("the code is in a log")
			}
		})
	}
}

func TestSetupCodeMistakesAreNotQuoted(t *testing.T) {
	w := overSim(t)
	code := strings.TrimSpace(w.setupCode())
	w.pairByCode(w.a, "correct horse").fails("as nfcsec setup-code printed it")
	for _, p := range []*program{
		w.run(w.a, "nfcsec", "pair", "--code-file", code),
		w.run(w.a, "socat", "-", "UNIX:"+w.a.Socket).say("PAIR setup-code=" + code + "\n"),
		w.run(w.a, "socat", "-", "UNIX:"+w.a.Socket).say("PAIR setup-code " + code + "\n"),
		w.run(w.a, "socat", "-", "UNIX:"+w.a.Socket).say("PAIR " + code + "\n"),
	} {
		if stdout, stderr, _ := p.wait(); strings.Contains(stdout+stderr, code[:9]) || !strings.Contains(stdout+stderr, "code") {
			t.Errorf("it said %q", stdout+stderr)
		}
	}
}

func TestBusPairsBySetupCode(t *testing.T) { onEachBus(t, testBusPairsBySetupCode) }

func testBusPairsBySetupCode(t *testing.T, c *busClient) {
	code := c.setupCode()
	c.failed(c.root.Call(manager+"PairWithCode", 0, "1234", options{}).Err, "BadRequest")
	call := c.root.Go(manager+"PairWithCode", 0, nil, code, options{"label": dbus.MakeVariant("board"), "timeout": dbus.MakeVariant(uint32(0))})
	mistaken := c.pairByCode(c.b, c.setupCode())
	c.signalled("PairingProblem", c.b.ID, "another setup code")
	c.must(mistaken.cmd.Process.Kill())
	_, _, _ = mistaken.wait()
	c.pairByCode(c.b, code).succeeds()
	if <-call.Done; call.Err != nil || call.Body[0] != c.b.ID || !c.trusts(c.a, "board") {
		t.Errorf("got %v, %v", call.Body, call.Err)
	}
}

func TestKeepServesOneSendAfterAnother(t *testing.T) {
	w := overSim(t)
	w.run(w.b, "nfcsec", "trust", w.a.ID, "--label", "my $(laptop)").succeeds()
	w.must(os.Mkdir(w.path("-in"), 0o700))
	w.writeFile("apply", `#!/bin/sh
		grep -q right "$1" || { printf 'first\n\033[31mwrong\tpassword\033[0m\a\n\n' >&2; exit 3; }
		echo "applied $# $1 for $NFCSEC_PEER_LABEL $NFCSEC_PEER"`, 0o700)
	receive := w.run(w.b, "nfcsec", "receive", "--keep", "--exec", "./apply", "--", "-in")
	send := func(content string) *program {
		return w.run(w.a, "nfcsec", "send", "--timeout", "0", "--name", "a;b", "-").say(content).endInput()
	}
	send("typo").fails("apply failed: wrong password\ufffd\n")
	w.run(w.a, "nfcsec", "connect", "files").say("not the protocol\n").prints("does not speak")
	send("right").succeeds()
	receive.tells("applied 1 ./-in/a;b for my $(laptop) " + w.a.ID)

	w.must(w.b.Stop())
	w.must(w.b.Start(w.ctx))
	w.await(w.b, testrig.Offers("files"))
	send("right").succeeds()
	w.must(receive.cmd.Process.Signal(syscall.SIGTERM))
	if got := receive.succeeds(); got != strings.Repeat("./-in/a;b\n", 3) {
		t.Errorf("it printed %q", got)
	}
}

func TestBrokenSendGoesOn(t *testing.T) {
	w := overSim(t, noResume)
	w.must(os.Mkdir(w.path("in"), 0o700))
	testBrokenSendGoesOn(w, func() {})
}

// testBrokenSendGoesOn sends to the folder in, and calls beforeRetry once the first try has broken.
func testBrokenSendGoesOn(w *world, beforeRetry func()) {
	const size = 400_000
	w.writeFile("big", string(testrig.Pattern(1, size)), 0o600)
	receive := w.run(w.b, "nfcsec", "receive", "in")
	passed := 0
	w.field.SetFilter(func(pdu []byte, _ bool) ([][]byte, bool) { passed += len(pdu); return [][]byte{pdu}, passed < size*3/4 })
	w.run(w.a, "nfcsec", "send", "--timeout", "0", "big").fails("the channel broke")
	receive.fails("goes on from there")
	w.field.SetFilter(nil)
	beforeRetry()
	receive = w.run(w.b, "nfcsec", "receive", "in")
	w.await(w.b, testrig.Offers("files"))
	send := w.run(w.a, "nfcsec", "send", "big")
	send.tells("of the 400000 bytes already")
	send.succeeds()
	receive.succeeds()
	w.launch(w.shell(`cmp big in/big; [ "$(ls -A in)" = big ]`)).succeeds()
}

func TestSignalsActAsOnOtherTools(t *testing.T) {
	w := overSim(t)
	receive := w.run(w.b, "nohup", "nfcsec", "receive")
	w.await(w.b, testrig.Offers("files"))
	w.must(receive.cmd.Process.Signal(syscall.SIGHUP))
	w.must(receive.cmd.Process.Signal(syscall.SIGTERM))
	if _, _, err := receive.wait(); err == nil || err.Error() != "signal: terminated" {
		t.Errorf("it ended with %v", err)
	}
}

// ssh closes its ProxyCommand's pipes, and then sends SIGHUP.
func TestHangUpIsCleanOnlyAfterBothPipesAreClosed(t *testing.T) {
	for pipesClosed, want := range map[bool]string{true: report.Finished, false: report.Broken} {
		w := overSim(t)
		l, err := w.b.Client().Listen(w.ctx, "ssh")
		w.must(err)
		defer l.Close()
		connect := w.run(w.a, "nfcsec", "-q", "connect", "ssh")
		server, err := l.AcceptConn()
		w.must(err)
		_, err = server.Write([]byte("hello\n"))
		w.must(err)
		connect.prints("hello")
		if connect.say("bye"); pipesClosed {
			connect.endInput().stdoutPipe.Close()
		}
		w.must(connect.cmd.Process.Signal(syscall.SIGHUP))
		if err := testrig.Expect(server, []byte("bye")); (err == nil) != pipesClosed {
			t.Errorf("the server read %v", err)
		}
		_ = connect.cmd.Wait()
		_ = server.Close()
		if got := w.await(w.a, func(s report.Status) bool { return len(s.Ended) > 0 }).Ended[0]; got.State != want {
			t.Errorf("got %+v", got)
		}
	}
}

func TestConnectLeavesItsInputWhenRefused(t *testing.T) {
	w := overSim(t)
	w.writeFile("input", "precious", 0o600)
	const script = `{ nfcsec connect nobody || cat; } <input; cat input | { nfcsec connect nobody || cat; }`
	if got := w.run(w.a, "sh", "-c", script).succeeds(); got != "preciousprecious" {
		t.Errorf("got %q", got)
	}
}
