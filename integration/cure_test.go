package integration

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// searchWithout runs a part of the search for faults on a build in which one line of a file is replaced.
func searchWithout(t *testing.T, test, file, cure, replacement string) (out []byte, _ error) {
	return testWithout(t, "internal/daemon/stack", test, file, cure, replacement)
}

func testWithout(t *testing.T, pkg, test, file, cure, replacement string) (out []byte, _ error) {
	testrig.Slow(t)
	w := newWorld(t)
	path, err := filepath.Abs("../" + file)
	w.must(err)
	source, err := os.ReadFile(path)
	if w.must(err); strings.Count(string(source), cure) != 1 {
		t.Fatalf("%s no longer has the line %q; give this test the new one", path, cure)
	}
	w.writeFile("changed.go", strings.Replace(string(source), cure, replacement, 1), 0o600)
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {path: w.path("changed.go")}})
	w.must(err)
	w.writeFile("overlay.json", string(overlay), 0o600)
	return exec.Command("go", "test", "-vet=off", "-overlay", w.path("overlay.json"), "-run", "^"+test+"$", "../"+pkg).CombinedOutput()
}

// Without the rule, the programs' frames are sent while the key exchange is under way.
func TestSearchFindsFramesWithoutThePairKey(t *testing.T) {
	out, err := searchWithout(t, "TestSearchOfKeyExchanges", "internal/session/conn.go", "if c.session.key.awaited() {\n\t\tpack =", "if c.hybrid.Sending() {\n\t\tpack =")
	if err == nil || !regexp.MustCompile(`(?s)first exchange:.*renewal:.*lost on the initiator:.*lost on the target:.*under a key without the pair key`).Match(out) {
		t.Errorf("the search found nothing (%v):\n%s", err, out)
	}
}

// Without the cure, every waiting session is offered, however stale its count.
func TestSearchFindsTheHoleWithoutItsCure(t *testing.T) {
	out, err := searchWithout(t, "TestSearchOfBriefTouches", "internal/session/offers.go",
		"settled, held := s.wait.since < c.handshake, s.manager.heldElsewhere(s, c)", "settled, held := true, false")
	if err == nil || !strings.Contains(string(out), "got bytes that were not sent in that order") {
		t.Errorf("the search found no hole (%v):\n%s", err, out)
	}
	if strings.Contains(string(out), "read end of file too early") || !strings.Contains(string(out), "b got bytes that were not sent in that order; its result was connection reset") {
		t.Errorf("the hole did not give its reader an error:\n%s", out)
	}
}

// Without the cures, idle sessions are offered newest first, and none ends before there are too many.
func TestIdleSessionsDoHarmWithoutTheirCures(t *testing.T) {
	for _, c := range []struct{ test, cure, fault string }{
		{"TestIdleSessionsDoNotKeepAStreamWaiting", "o.seen = max(s.wait.since, s.wait.offered)", "still waiting after two taps"},
		{"TestIdleSessionsOfOnePeerDoNotCrowdOutAnother", "d.spare = append(d.spare, c)", "the other peer's stream was lost"},
	} {
		out, err := testWithout(t, "internal/session", c.test, "internal/session/offers.go", c.cure, "")
		if err == nil || !strings.Contains(string(out), c.fault) {
			t.Errorf("%s found nothing (%v):\n%s", c.test, err, out)
		}
	}
}
