package integration

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// searchedProgram notes that it runs, and what it has read if its input ends. Its status is one that nfcsec never gives.
const searchedProgram = `echo started >>runs; cat >input; sha256sum <input >>runs; cat input; exit 42`

// A mishap is what happens to a call at one of its packets, which is lost with it.
type mishap struct {
	name     string
	flags    []string // for both daemons
	harmless bool
	happen   func(w *world, s server, caller *program)
}

func restartDaemon(w *world, d *testrig.Device) {
	d.Kill()
	w.must(d.Start(w.ctx))
}

var mishaps = []mishap{
	{name: "a lift", harmless: true, happen: func(*world, server, *program) {}},
	{name: "a lift for too long", flags: []string{noResume}, happen: func(*world, server, *program) {}},
	{name: "the caller killed", happen: func(_ *world, _ server, caller *program) { _ = caller.cmd.Process.Kill() }},
	{name: "the server killed", happen: func(_ *world, s server, _ *program) { s.signal(syscall.SIGKILL) }},
	{name: "the caller's daemon killed", happen: func(w *world, _ server, _ *program) { restartDaemon(w, w.a) }},
	{name: "the server's daemon killed", happen: func(w *world, _ server, _ *program) { restartDaemon(w, w.b) }},
}

// TestSearchOfCalls tries each mishap at each packet, from the handshake on, with real programs. The
// short input travels whole with the request, and the long one takes several packets each way.
func TestSearchOfCalls(t *testing.T) {
	for _, m := range mishaps {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			w := forCalls(t, m.flags...)
			outcomes := map[string]int{}
			for seed, size := range []int{40, 5000} {
				input := string(testrig.Pattern(uint64(seed), size))
				for packet, reached := 1, true; reached; packet++ {
					var outcome string
					outcome, reached = w.tryCall(m, packet, input)
					outcomes[outcome]++
				}
			}
			t.Log(outcomes)
			if outcomes["answered"] == 0 || !m.harmless && len(outcomes) == 1 {
				t.Error("no call was answered, or the mishap never did harm")
			}
		})
	}
}

// tryCall makes one call in a new tap, and checks it. It reports whether the call had that many packets.
func (w *world) tryCall(m mishap, packet int, input string) (outcome string, reached bool) {
	w.field.MoveTo("")
	w.await(w.a, testrig.Unlinked)
	w.writeFile("runs", "", 0o600)
	w.writeFile("sent", input, 0o600)
	s := w.serve("x", searchedProgram)
	caller := w.run(w.a, "sh", "-c", "exec nfcsec run --json x <sent")

	var count atomic.Int64
	due := make(chan struct{})
	w.field.SetFilter(func(pdu []byte, _ bool) ([][]byte, bool) {
		n := count.Add(1)
		if n == int64(packet) {
			close(due)
		}
		if n >= int64(packet) {
			return nil, true
		}
		return [][]byte{pdu}, true
	})
	w.field.MoveTo(w.path("b.air"))

	var stdout, stderr string
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		stdout, stderr, _ = caller.wait()
	}()
	select {
	case <-due:
		reached = true
		m.happen(w, s, caller)
		w.field.MoveTo("")
	case <-ended:
	}
	w.field.SetFilter(nil)
	w.field.MoveTo(w.path("b.air"))
	<-ended
	w.settleCalls(s)

	var r result
	_ = json.Unmarshal([]byte(stderr), &r) // A caller that was killed has no result.
	status, runs := caller.cmd.ProcessState.ExitCode(), w.content("runs")
	outcome, fault := judgeCall(input, stdout, runs, status, r)
	if m.harmless && outcome != "answered" && fault == "" {
		fault = "the call did not go on"
	}
	if fault != "" {
		w.Fatalf("at packet %d of a call with %d bytes, %s; the status is %d, the program noted %q, and the result is %s", packet, len(input), fault, status, runs, stderr)
	}
	return outcome, reached
}

// settleCalls waits until the board has dealt with all that was on its way, and then ends the server.
func (w *world) settleCalls(s server) {
	w.exchange(w.a, w.b, "behind", 1)
	_ = s.cmd.Process.Signal(syscall.SIGTERM) // It may have been killed.
	_, _ = io.Copy(io.Discard, s.stderr)
	s.allEnded()
}

// judgeCall holds what the caller got against what the program has noted.
func judgeCall(input, stdout, runs string, status int, r result) (outcome, fault string) {
	const killed = -1
	started := "started\n"
	finished := fmt.Sprintf("%s%x  -\n", started, sha256.Sum256([]byte(input)))
	switch {
	case strings.Count(runs, started) > 1:
		return "", "the program ran twice"
	case runs != "" && runs != started && runs != finished:
		return "", "the program saw a cut input end"
	case !strings.HasPrefix(input, stdout):
		return "", "the output is wrong"
	case r.RetrySafe && runs != "":
		return "", "a retry counts as safe, though the program ran"
	case status == 42 && runs == finished && stdout == input:
		return "answered", ""
	case status != 255 && status != killed, r.ExitStatus != nil:
		return "", "the program did not give that status"
	case runs == finished:
		return "finished unheard", ""
	case runs == started:
		return "stopped", ""
	}
	return "not started", ""
}
