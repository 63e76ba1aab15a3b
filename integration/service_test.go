package integration

import (
	"bytes"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

func TestBadReloadKeepsTheOldSettings(t *testing.T) {
	path := newWorld(t).path("config")
	write := func(content string) {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write(`suite = "nfc-sec-01"`)
	w := overSim(t, "--config", path)
	for _, step := range []struct{ content, logged, suite string }{
		{"suite = 'noise'\nsuit = 1", `line 2: unknown key \"suit\"`, "nfc-sec-01"},
		{"suite = 'noise'\nplain = true", "plain cannot change", "nfc-sec-01"},
		{"suite = 'noise'", "msg=reloaded", "noise"},
	} {
		write(step.content)
		for _, d := range []*testrig.Device{w.a, w.b} {
			w.must(d.Process().Signal(syscall.SIGHUP))
			w.must(d.AwaitLog(w.ctx, step.logged))
		}
		w.cut()
		if _, peer, err := w.secret("probe"); err != nil || peer.Suite != step.suite {
			t.Errorf("after %q the peer is %+v, %v", step.content, peer, err)
		}
	}
}

func TestSystemdHearsOfEachPhase(t *testing.T) {
	path := newWorld(t).path("notify")
	systemd, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "300000")
	w := newWorld(t)
	d := w.simTarget("d")
	deadline, _ := w.ctx.Deadline()
	w.must(systemd.SetDeadline(deadline))
	heard := ""
	hears := func(text string) {
		for buf := make([]byte, 1024); !strings.Contains(heard, text); {
			n, _, err := systemd.ReadFrom(buf)
			w.must(err)
			heard += string(buf[:n])
		}
	}
	hears("READY=1")
	hears("WATCHDOG=1")
	hears("STATUS=sim0 polling")
	w.must(d.Stop())
	hears("STOPPING=1")
}

func TestMonitorShowsPDUsAndNoSecrets(t *testing.T) {
	w := overSim(t)
	monitor := w.run(w.a, "nfcsec", "monitor", "--pcap", "capture")
	monitor.tells("monitoring")
	const plaintext = "attack at dawn"
	client, server := w.open(w.a, w.b, "watched")
	sent := testrig.Background(func() error { return testrig.Exchange(client, []byte(plaintext), nil) })
	w.must(testrig.Exchange(server, nil, []byte(plaintext)))
	w.must(sent())
	secret, _, err := w.secret("key")
	w.must(err)
	monitor.prints(`channel opened peer="` + w.b.ID + `" service="watched"`)
	monitor.prints("SSE TMN")
	w.must(monitor.cmd.Process.Signal(os.Interrupt))
	monitor.succeeds()
	capture, err := os.ReadFile(w.path("capture"))
	w.must(err)
	if bytes.Contains(capture, secret) || bytes.Contains(capture, []byte(plaintext)) {
		t.Error("the capture holds a secret or plaintext")
	}
	w.run(w.a, "tshark", "-r", "capture").prints(" SSE ACT_REQ noise, 32 bytes")
}

func TestRequestsAreLimited(t *testing.T) {
	w := overSim(t)
	client, server := w.open(w.a, w.b, "bystander")
	for i := range 128 {
		_, reply := w.raw(w.a, "LISTEN "+strings.Repeat("x", i/2+1)[1:]+string(rune('a'+i%2))+"\n")
		w.answers(reply, "OK")
	}
	_, err := w.a.Client().Connect(w.ctx, "more")
	w.refused(err, "limit")
	w.must(testrig.Both(client, server, 1, 1000))
}

func TestInstalledCloneDoesTheMainJob(t *testing.T) {
	w := newWorld(t)
	w.launch(w.shell(`git init -q --bare origin
		git="git --git-dir=$PWD/origin --work-tree=$ROOT -c user.name=test -c user.email=test@example.invalid"
		$git add -A; $git commit -qm snapshot
		git clone -q "file://$PWD/origin" clone
		make -sC clone install DESTDIR="$PWD/installed" PREFIX=/opt
		rm -rf clone origin
		grep -qx ExecStart=/opt/bin/nfcsecd installed/opt/lib/systemd/system/nfcsecd.service
		cd installed/opt/share; ls man/man1/nfcsec-connect.1 man/man8/nfcsecd.8 bash-completion/completions/nfcsec`)).succeeds()
	if got := w.launch(w.shell("PATH=$PWD/installed/opt/bin:$PATH\n" + w.fromDocs("README.md", "sim:air"))).succeeds(); got != "hello\n" {
		t.Errorf("it printed %q", got)
	}
}
