package integration

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// forCalls returns a laptop a and a board b that trust each other.
func forCalls(t *testing.T, args ...string) *world {
	testrig.Needs(t, "a shell")
	w := overSim(t, args...)
	w.run(w.a, "nfcsec", "trust", w.b.ID, "--label", "sensor").succeeds()
	w.run(w.b, "nfcsec", "trust", w.a.ID, "--label", "my $(laptop)").succeeds()
	return w
}

// A server is nfcsec serve on the board.
type server struct {
	*program
	// allEnded waits for the server, and for every process that it has started.
	allEnded func()
}

// serve offers a shell script under a name.
func (w *world) serve(name, script string, flags ...string) server {
	w.Helper()
	args := append(append([]string{"serve", name}, flags...), "--", "sh", "-c", script, "sh")
	cmd := w.b.Command(w.ctx, "nfcsec", args...)
	alive, inherited, err := os.Pipe()
	w.must(err)
	defer inherited.Close()
	w.Cleanup(func() { alive.Close() })
	cmd.ExtraFiles = append(make([]*os.File, 17), inherited) // nfcsec serve closes the lower numbers.
	p := w.launch(cmd)
	p.tells("waiting for paired peers")
	return server{p, func() {
		w.Helper()
		deadline, _ := w.ctx.Deadline()
		w.must(alive.SetReadDeadline(deadline))
		w.must(testrig.Expect(alive, nil))
	}}
}

func (w *world) call(args ...string) *program {
	return w.run(w.a, "nfcsec", append([]string{"-q", "run"}, args...)...)
}

// exits waits for an exit status, with errors that hold text, and returns the rest of the output.
func (p *program) exits(status int, text string) string {
	p.w.Helper()
	stdout, stderr, err := p.wait()
	if p.cmd.ProcessState.ExitCode() != status || !strings.Contains(stderr, text) {
		p.w.Fatalf("%v ended with %v, want %d and %q:\n%s", p.cmd.Args, err, status, text, stderr)
	}
	return stdout
}

func (p *program) signal(s syscall.Signal) {
	p.w.Helper()
	p.w.must(p.cmd.Process.Signal(s))
}

func (w *world) content(name string) string {
	content, err := os.ReadFile(w.path(name))
	if !errors.Is(err, os.ErrNotExist) {
		w.must(err)
	}
	return string(content)
}

func TestACallJoinsItsProgram(t *testing.T) {
	w := forCalls(t)
	s := w.serve("greet", `printf '[%s]' "$NFCSEC_PEER" "$NFCSEC_PEER_LABEL" "$@"; cat /dev/stdin; echo warning >&2; exit 3`, "--with-args")
	data := string(testrig.Pattern(1, 300_000))
	w.writeFile("data", data, 0o600)
	got := w.run(w.a, "sh", "-c", `exec nfcsec -q run greet -- '' 'a b' '$(x); *' --json <data`).exits(3, "warning")
	if want := fmt.Sprintf("[%s][my $(laptop)][][a b][$(x); *][--json]%s", w.a.ID, data); got != want {
		t.Errorf("it printed %d bytes: %.150q", len(got), got)
	}
	record := s.tells("exit status 3")
	if !strings.Contains(record, `"my $(laptop)"`) || !strings.Contains(record, `"greet"`) || strings.Contains(record, "a b") {
		t.Errorf("the record is %s", record)
	}

	slow := w.call("greet").say("first\n")
	slow.prints("first")
	w.cut()
	slow.say("second\n").prints("second")
	slow.endInput().exits(3, "")

	w.must(w.b.Stop())
	w.must(w.b.Start(w.ctx))
	s.tells("again")
	r, _ := w.run(w.a, "nfcsec", "run", "--json", "greet").endInput().result()
	if r.Code != "program-failed" || r.RetrySafe || !r.Started || r.ExitStatus == nil || *r.ExitStatus != 3 || r.Stderr != "warning\n" || r.Label != "sensor" {
		t.Errorf("the result is %+v", r)
	}
}

func TestACallsOwnFailuresExit255(t *testing.T) {
	w := forCalls(t)
	inJSON := func(args ...string) *program {
		return w.run(w.a, "nfcsec", append([]string{"run", "--json"}, args...)...)
	}
	w.serve("plain", "echo ran >>runs")
	w.call("plain", "--", "word").exits(255, "takes no words")
	inJSON("plain", "--", "word").failsAs("refused", true)
	inJSON("plain", "--", strings.Repeat("w", 3000)).failsAs("too-long", true)
	inJSON("plain", "word").failsAs("bad-request", true)
	inJSON("missing").failsAs("unknown-service", true)
	w.call("--unknown").exits(255, "unknown flag")
	w.run(w.a, "nfcsec", "connect", "plain").say("hello\n").prints("use nfcsec run")
	w.run(w.b, "nfcsec", "allow", w.a.ID, "other").succeeds()
	w.call("plain").exits(255, "not-paired")
	w.run(w.b, "nfcsec", "unpair", w.a.ID).succeeds()
	inJSON("plain").failsAs("not-paired", true)
	if runs := w.content("runs"); runs != "" {
		t.Errorf("the program says %q", runs)
	}
	w.run(w.b, "nfcsec", "trust", w.a.ID).succeeds()

	w.serve("crash", "kill -SEGV $$")
	w.call("crash").exits(255, "killed by SIGSEGV")
	w.serve("slow", `trap 'exit 0' TERM; sleep 1000 & wait`, "--timeout", "200ms")
	w.call("slow").endInput().exits(255, "took over 200ms")
	w.serve("wait", "cat")
	inJSON("wait", "--max-time", "300ms").failsAs("timeout", false)
	w.writeFile("broken", "#!/nonexistent\n", 0o700)
	w.run(w.b, "nfcsec", "serve", "broken", "--", "./broken").tells("waiting for")
	inJSON("broken").failsAs("failed", true)
	w.run(w.b, "nfcsec", "serve", "x", "--", "./absent").fails("no such program")
	w.run(w.b, "nfcsec", "serve", "x", "true").fails("then --")
	w.run(w.b, "nfcsec", "listen", "notes").say("SSH-2.0\n")
	w.call("notes", "--timeout", "0").exits(255, "does not speak")
}

func TestAProgramNeedNotReadItsInput(t *testing.T) {
	w := forCalls(t)
	w.serve("deaf", "head -c 500000 /dev/urandom")
	if got := w.run(w.a, "sh", "-c", "exec nfcsec run deaf </dev/urandom").succeeds(); len(got) != 500_000 {
		t.Errorf("it printed %d bytes", len(got))
	}
}

// The reader is slower than any wait that a program's pipes get after its end.
func TestASlowReaderLosesNoOutput(t *testing.T) {
	w := forCalls(t)
	w.serve("much", "head -c 2000000 /dev/urandom &")
	p := w.call("much").endInput()
	time.Sleep(2 * time.Second)
	if got := p.succeeds(); len(got) != 2_000_000 {
		t.Errorf("it printed %d bytes", len(got))
	}
}

func TestAProgramCannotDriveTheCallersTerminal(t *testing.T) {
	w := forCalls(t)
	w.serve("rude", `printf '\033]0;title\007out\n'; printf '\033[2Jerrors\n' >&2`)
	shown := w.run(w.a, python, "-c", "import pty, sys; pty.spawn(sys.argv[1:])", "nfcsec", "-q", "run", "rude").succeeds()
	if strings.ContainsAny(shown, "\x1b\a") || !strings.Contains(shown, "out") || !strings.Contains(shown, "errors") {
		t.Errorf("the terminal got %q", shown)
	}
}

func TestACutInputNeverEnds(t *testing.T) {
	const reader = `echo reading; cat >/dev/null; echo ended >seen`
	for name, script := range map[string]string{
		"a plain program":         reader,
		"one that ignores TERM":   `trap '' TERM; ` + reader,
		"one that closes its fds": `exec ` + python + ` -c 'import subprocess, sys; subprocess.run(sys.argv[1], shell=True)' '` + reader + `'`,
	} {
		for how, cut := range map[string]func(s server, caller *program){
			"the caller is killed": func(s server, caller *program) {
				caller.signal(syscall.SIGKILL)
				s.tells("cut off")
				s.signal(syscall.SIGTERM)
			},
			"the server is stopped": func(s server, caller *program) { s.signal(syscall.SIGTERM); caller.exits(255, "was stopped") },
			"the server is killed":  func(s server, caller *program) { s.signal(syscall.SIGKILL); caller.exits(255, "had started") },
		} {
			t.Run(name+", and "+how, func(t *testing.T) {
				t.Parallel()
				w := forCalls(t)
				s := w.serve("x", script)
				caller := w.call("x").say("half")
				caller.prints("reading")
				cut(s, caller)
				s.allEnded()
				if w.content("seen") != "" {
					t.Error("the program saw an end of file")
				}
			})
		}
	}
}

func TestACutInputDoesNotEndForAReaderOutsideTheGroup(t *testing.T) {
	w := forCalls(t)
	w.writeFile("reader.py", `import os, select, sys, time
os.closerange(3, 20)
os.read(0, 4)
print("reading", flush=True)
while not os.path.exists("look"): time.sleep(0.02)
open("seen", "w").write("ended" if select.select([0], [], [], 0)[0] else "open")`, 0o600)
	s := w.serve("x", "setsid --fork --wait "+python+" reader.py")
	caller := w.call("x").say("half")
	caller.prints("reading")
	caller.signal(syscall.SIGKILL)
	s.tells("cut off")
	w.writeFile("look", "", 0o600)
	w.launch(w.shell("until [ -s seen ]; do sleep 0.02; done")).succeeds()
	if seen := w.content("seen"); seen != "open" {
		t.Errorf("the input is %s", seen)
	}
}

func TestAProgramWithAllItsInputFinishes(t *testing.T) {
	w := forCalls(t, noResume)
	s := w.serve("update", `cat >new; echo installing; until [ -e go ]; do sleep 0.02; done; head -c 1000000 /dev/urandom && mv new installed`)
	caller := w.run(w.a, "nfcsec", "run", "--json", "update").say("firmware").endInput()
	caller.prints("installing")
	w.cut()
	if r, _ := caller.result(); r.Code != "broken" || !r.Started || r.RetrySafe || r.ExitStatus != nil || !strings.Contains(r.Message, "left to finish") {
		t.Errorf("the result is %+v", r)
	}
	s.signal(syscall.SIGTERM)
	time.Sleep(4 * time.Second) // Other commands give up their clearing up sooner.
	w.writeFile("go", "", 0o600)
	s.tells("exit status 0")
	s.succeeds()
	if got := w.content("installed"); got != "firmware" {
		t.Errorf("it installed %q", got)
	}
}

func TestAHooksAnswerComesBack(t *testing.T) {
	const hook = "#!/bin/sh\nseq 2000; printf '\\033[2Jis %s\\n' \"$(cat \"$1\")\"; grep -q good \"$1\""
	send := func(w *world, content string, flags ...string) *program {
		return w.run(w.a, "nfcsec", append([]string{"send", "--name", "f", "--timeout", "0", "-"}, flags...)...).say(content).endInput()
	}
	receive := func(w *world) {
		w.writeFile("hook", hook, 0o700)
		p := w.run(w.b, "nfcsec", "receive", "--keep", "--force", "--exec", "./hook")
		go func() { _, _ = io.Copy(io.Discard, p.stderr) }()
	}
	w := overSim(t)
	receive(w)
	for content, status := range map[string]int{"good": 0, "bad": 1} {
		got := send(w, content).exits(status, "")
		r, _ := send(w, content, "--json").result()
		if len(got) != 4096 || !strings.HasSuffix(got, "\n2000\n\ufffd[2Jis "+content+"\n") || r.Output != got {
			t.Errorf("got %d bytes that end in %q, and %d in JSON", len(got), got[max(0, len(got)-30):], len(r.Output))
		}
	}
	eachRelease(t, func(t *testing.T, release string) {
		older := withRelease(t, release, "a")(t)
		receive(older)
		older.await(older.b, testrig.Offers("files"))
		for content, status := range map[string]int{"good": 0, "bad": 1} {
			older.must(os.MkdirAll(older.path("out"), 0o700))
			older.writeFile("out/f", content, 0o600)
			older.run(older.a, "nfcsec", "send", "out/f").exits(status, map[int]string{1: "hook failed"}[status])
		}
	})
	older := withRelease(t, fleetRelease, "b")(t)
	receive(older)
	if got := send(older, "good").succeeds(); got != "" {
		t.Errorf("an older receiver gave %q", got)
	}
}

func TestTheWordsOfLogsReachNoOtherOption(t *testing.T) {
	w := newWorld(t)
	w.writeFile("journalctl", "#!/bin/sh\nprintf '[%s]' \"$@\"", 0o700)
	logs := func(words ...string) *program {
		cmd := w.shell(`PATH=$PWD:$PATH exec "$ROOT/systemd/visit/logs" "$@"`)
		cmd.Args = append(append(cmd.Args, "logs"), words...)
		return w.launch(cmd)
	}
	for want, words := range map[string][]string{
		"[--lines=200]":                          nil,
		"[--unit=a b*][--lines=5]":               {"--lines=5", "--unit", "a b*"},
		"[--since=-1h][--until=--vacuum-size=1]": {"--since", "-1h", "--until=--vacuum-size=1"},
		"[--unit=--file=/x][--lines=200]":        {"--unit", "--file=/x"},
	} {
		if got := logs(words...).succeeds(); got != "[--no-pager][--no-hostname][--output=short-iso]"+want {
			t.Errorf("%q gave %s", words, got)
		}
	}
	for _, words := range [][]string{{"--rotate"}, {"-f"}, {"--file=/x"}, {"_PID=1"}, {""}, {"--unit"}, {"--unit="}, {"--lines", "5 -f"}, {"--unit=a", "--unit=b"}, {"--unit=a", "--follow"}} {
		if got := logs(words...).exits(2, "the words are"); got != "" {
			t.Errorf("%q gave %s", words, got)
		}
	}
}
