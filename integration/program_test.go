package integration

import (
	"bufio"
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// A program is a running command whose input and output the test holds.
type program struct {
	w      *world
	cmd    *exec.Cmd
	stdin  io.WriteCloser
	stdout *bufio.Reader
	stderr *bufio.Reader

	stdoutPipe io.Closer
}

// run starts a program that uses d.
func (w *world) run(d *testrig.Device, name string, args ...string) *program {
	w.Helper()
	return w.launch(d.Command(w.ctx, name, args...))
}

// shell prepares a script, in which $ROOT is the top of the source tree.
func (w *world) shell(script string) *exec.Cmd {
	root, err := filepath.Abs("..")
	w.must(err)
	cmd := exec.CommandContext(w.ctx, "bash", "-ec", script)
	cmd.Env = append(os.Environ(), "ROOT="+root, "TMPDIR="+w.dir)
	return cmd
}

// launch starts a command. Under -short, it skips the test if that takes a program from outside this project.
func (w *world) launch(cmd *exec.Cmd) *program {
	w.Helper()
	if name := filepath.Base(cmd.Args[0]); !strings.HasPrefix(name, "nfcsec") {
		testrig.Needs(w, name)
	}
	if slices.Contains(cmd.Args, "--exec") {
		testrig.Needs(w, "a program for --exec")
	}
	cmd.Dir = w.dir
	stdin, err := cmd.StdinPipe()
	w.must(err)
	stdout, err := cmd.StdoutPipe()
	w.must(err)
	stderr, err := cmd.StderrPipe()
	w.must(err)
	w.must(cmd.Start())
	w.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	return &program{w, cmd, stdin, bufio.NewReader(stdout), bufio.NewReader(stderr), stdout}
}

func (p *program) say(text string) *program {
	p.w.Helper()
	_, err := io.WriteString(p.stdin, text)
	p.w.must(err)
	return p
}

func (p *program) endInput() *program {
	p.stdin.Close()
	return p
}

// prints waits for a line of standard output that holds text, and returns it.
func (p *program) prints(text string) string { p.w.Helper(); return p.awaitLine(p.stdout, text) }

// tells is prints for standard error.
func (p *program) tells(text string) string { p.w.Helper(); return p.awaitLine(p.stderr, text) }

func (p *program) awaitLine(r *bufio.Reader, text string) string {
	p.w.Helper()
	var seen string
	for {
		line, err := r.ReadString('\n')
		if strings.Contains(line, text) {
			return strings.TrimSpace(line)
		}
		if seen += line; err != nil {
			rest, _ := io.ReadAll(p.stderr)
			p.w.Fatalf("%v never wrote %q, only:\n%s%s", p.cmd.Args, text, seen, rest)
		}
	}
}

// wait returns the rest of the program's output, and how it ended.
func (p *program) wait() (stdout, stderr string, err error) {
	var errText bytes.Buffer
	copied := testrig.Background(func() error { _, err := errText.ReadFrom(p.stderr); return err })
	out, _ := io.ReadAll(p.stdout)
	_ = copied()
	return string(out), errText.String(), p.cmd.Wait()
}

// succeeds waits for exit status 0, and returns the rest of standard output.
func (p *program) succeeds() string {
	p.w.Helper()
	stdout, stderr, err := p.wait()
	if err != nil {
		p.w.Fatalf("%v: %v\n%s", p.cmd.Args, err, stderr)
	}
	return stdout
}

// fails waits for another exit status, with a message that holds text.
func (p *program) fails(text string) {
	p.w.Helper()
	if _, stderr, err := p.wait(); err == nil || !strings.Contains(stderr, text) {
		p.w.Fatalf("%v ended with %v, want a failure that says %q:\n%s", p.cmd.Args, err, text, stderr)
	}
}

// fromDocs returns the fenced block of a page that holds text, so that what the
// docs show is what the tests run.
func (w *world) fromDocs(page, text string) string {
	w.Helper()
	doc, err := os.ReadFile("../" + page)
	w.must(err)
	for i, block := range strings.Split(string(doc), "```") {
		if i%2 == 1 && strings.Contains(block, text) {
			_, code, _ := strings.Cut(block, "\n")
			return code
		}
	}
	w.Fatalf("%s has no example with %q", page, text)
	return ""
}

// python is Debian's, which has the packaged modules.
const python = "/usr/bin/python3"
