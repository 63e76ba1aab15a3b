package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// A result is what --json prints.
type result struct {
	OK             bool
	Peer, Label    string
	Paths          []string
	Code           string
	Message        string
	RetrySafe      bool `json:"retry_safe"`
	Warnings       []string
	Output, Stderr string
	Started        bool
	ExitStatus     *int `json:"exit_status"`
}

// result waits for a command, whose one stream must hold nothing but its result.
func (p *program) result() (r result, data string) {
	p.w.Helper()
	stdout, stderr, err := p.wait()
	object := stdout
	if slices.Contains([]string{"connect", "listen", "secret", "meet", "run"}, p.cmd.Args[1]) {
		object, data = stderr, stdout
	}
	if json.Unmarshal([]byte(object), &r) != nil || r.OK != (err == nil) {
		p.w.Fatalf("%v ended with %v:\n%s%s", p.cmd.Args, err, stdout, stderr)
	}
	return r, data
}

func (p *program) failsAs(code string, retrySafe bool) {
	p.w.Helper()
	if r, _ := p.result(); r.Code != code || r.RetrySafe != retrySafe || r.Message == "" {
		p.w.Errorf("%v gave %+v, want %s and %v", p.cmd.Args, r, code, retrySafe)
	}
}

func TestResultsInJSON(t *testing.T) {
	w := overSim(t, noResume)
	on := func(d *testrig.Device, args ...string) *program { return w.run(d, "nfcsec", append(args, "--json")...) }
	theirs := on(w.b, "pair").say("y\n")
	if r, _ := on(w.a, "pair", "--label", "board").say("y\n").result(); r.Peer != w.b.ID || r.Label != "board" {
		t.Errorf("pair gave %+v", r)
	}
	theirs.succeeds()

	listen := on(w.b, "listen", "x").endInput()
	on(w.a, "connect", "x", "--timeout", "0").say("hello").endInput().result()
	if r, data := listen.result(); r.Peer != w.a.ID || data != "hello" {
		t.Errorf("listen gave %+v and %q", r, data)
	}
	theirs = on(w.b, "secret", "k")
	if r, data := on(w.a, "secret", "k").result(); r.Label != "board" || len(data) != 65 || data != theirs.succeeds() {
		t.Errorf("secret gave %+v and %q", r, data)
	}

	w.writeFile("f", "content", 0o600)
	w.must(os.Mkdir(w.path("in"), 0o700))
	receive := on(w.b, "receive", "--exec", "false", "in")
	on(w.a, "send", "f", "--timeout", "0").failsAs("program-failed", false)
	if r, _ := receive.result(); r.Code != "program-failed" || !slices.Equal(r.Paths, []string{"in/f"}) {
		t.Errorf("receive gave %+v", r)
	}

	on(w.a, "send", "missing").failsAs("bad-request", true)
	on(w.a, "send", "--unknown").failsAs("bad-request", true)
	on(w.a, "send", "f", "--socket", "none").failsAs("no-daemon", true)
	on(w.a, "connect", "x", "--peer", "nobody").failsAs("unknown-peer", true)
	on(w.a, "connect", "x").say("early").failsAs("unknown-service", true)
	w.run(w.b, "nfcsec", "listen", "x")
	w.await(w.b, testrig.Offers("x"))
	connect := on(w.a, "connect", "x")
	w.await(w.a, func(s report.Status) bool { return len(s.Channels) == 1 })
	w.cut()
	connect.failsAs("broken", false)
}

func TestMaxTimeBoundsEveryWait(t *testing.T) {
	w := overSim(t, "--resume", "1h")
	w.writeFile("f", "content", 0o600)
	w.writeFile("hook", "#!/bin/sh\nexec sleep 1000", 0o700)
	w.run(w.b, "nfcsec", "receive", "--exec", "./hook", w.b.StateDir)
	w.run(w.b, "nfcsec", "listen", "x")
	w.await(w.b, func(s report.Status) bool { return len(s.Services) == 2 })
	bounded := func(args ...string) *program {
		return w.run(w.a, "nfcsec", append(args, "--json", "--max-time", "2s")...)
	}
	send, connect := bounded("send", "f"), bounded("connect", "x")
	send.tells("program has started")
	w.await(w.a, func(s report.Status) bool { return len(s.Channels) == 2 })
	w.field.MoveTo("")
	w.await(w.a, testrig.Unlinked)
	others := []*program{
		bounded("connect", "y").say("early"), bounded("listen", "y"), bounded("secret", "y"), bounded("pair"), bounded("receive"),
		bounded("receive", "--keep", "--service", "z"), bounded("expose", "web", "80"), bounded("send", "--name", "endless", "-"),
	}
	connect.failsAs("timeout", false)
	for _, p := range append(others, send) {
		p.failsAs("timeout", true)
	}
}

func TestStatusWatch(t *testing.T) {
	w := overSim(t)
	watch := w.run(w.a, "nfcsec", "status", "--watch", "--json")
	watch.prints(w.b.ID)
	w.field.MoveTo("")
	watch.prints(`"peers":[]`)
	w.must(w.a.Stop())
	watch.fails("the daemon has stopped")
}

func TestThreeSendersTakeTurnsAndEachHookRunsOnce(t *testing.T) {
	testrig.Needs(t, "a shell")
	const rounds = 6
	w, random := newWorld(t), rand.New(rand.NewPCG(7, 7))
	board := w.simTarget("board", "--resume", "100ms")
	w.writeFile("hook", "#!/bin/sh\nhead -n 1 \"$1\" >>runs; sleep 0.05", 0o700)
	w.must(os.Mkdir(w.path("in"), 0o700))
	receive := w.run(board, "nfcsec", "-q", "receive", "--keep", "--force", "--exec", "./hook", "in")
	go func() { _, _ = io.Copy(io.Discard, receive.stderr) }()
	w.await(board, testrig.Offers("files"))
	type sender struct {
		*testrig.Device
		field *testrig.Field
		done  int
	}
	var senders []*sender
	for _, name := range []string{"a", "b", "c"} {
		field, err := testrig.NewField(w.path(name+".air"), "")
		w.must(err)
		w.Cleanup(field.Close)
		w.must(os.Mkdir(w.path("of-"+name), 0o700))
		w.env = []string{"XDG_STATE_HOME=" + w.path("of-"+name)}
		senders = append(senders, &sender{Device: w.start(name, "--role", "initiator", "--transport", "sim:"+w.path(name+".air"), "--resume", "100ms"), field: field})
	}
	repeats := 0
	for len(senders) > 0 {
		s := senders[random.IntN(len(senders))]
		// Two sends in a row have the same content, and so the second is a deliberate repeat.
		path, content := "of-"+s.Name+"/firmware", fmt.Sprintln(s.Name, s.done/2)
		w.writeFile(path, content+string(testrig.Pattern(1, s.done/2%2*8000)), 0o600)
		packets := 4 + random.IntN(16)
		s.field.SetFilter(func(pdu []byte, _ bool) ([][]byte, bool) {
			if packets--; packets == 0 {
				go s.field.MoveTo("")
			}
			return [][]byte{pdu}, packets > 0
		})
		send := w.run(s.Device, "nfcsec", "send", "--json", "--max-time", "700ms", path)
		s.field.MoveTo(w.path("board.air"))
		stdout, said, err := send.wait()
		s.field.MoveTo("")
		if repeats += strings.Count(said, "has had this send already"); err != nil {
			continue
		}
		log, _ := os.ReadFile(w.path("runs"))
		if s.done++; strings.Count("\n"+strings.ReplaceAll(string(log), "\n", "\n\n"), "\n"+s.Name+" ") != s.done {
			t.Fatalf("after %d sends of %s, the hook has run for:\n%s%s%s", s.done, s.Name, log, said, stdout)
		}
		if s.done == rounds {
			senders = slices.DeleteFunc(senders, func(other *sender) bool { return other == s })
		}
	}
	if log, _ := os.ReadFile(w.path("runs")); bytes.Count(log, []byte("\n")) != 3*rounds || repeats == 0 {
		t.Errorf("%d sends only fetched a verdict, and the hook has run for:\n%s", repeats, log)
	}
}

func TestStoppingAHookStopsAllThatItStarted(t *testing.T) {
	testrig.Needs(t, "a shell")
	w := overSim(t)
	w.writeFile("f", "content", 0o600)
	w.writeFile("hook", "#!/bin/sh\n(trap '' TERM; echo began; exec sleep 1000) &\nwait", 0o700)
	receive := w.run(w.b, "nfcsec", "receive", "--keep", "--exec", "./hook", w.b.StateDir)
	send := w.run(w.a, "nfcsec", "send", "--timeout", "0", "f")
	receive.tells("began")
	send.tells("program has started")
	w.must(receive.cmd.Process.Signal(syscall.SIGTERM))
	receive.succeeds() // Its output ends only when the sleep has.
	send.fails("the files are stored, and the peer's program had started")
	w.run(w.b, "nfcsec", "receive", "--exec", "./hook", w.b.StateDir)
	w.run(w.a, "nfcsec", "send", "--timeout", "0", "f").fails("hook was stopped")
}

func TestAFullOutputIsNamedAsTheCause(t *testing.T) {
	w := overSim(t)
	for range 10 {
		listen := w.run(w.b, "sh", "-c", "exec nfcsec listen x </dev/zero >/dev/full")
		connect := w.run(w.a, "sh", "-c", "echo hello | nfcsec connect x --timeout 0 >/dev/null")
		listen.fails("cannot write standard output: no space left")
		connect.fails("the peer's program failed")
	}
}
