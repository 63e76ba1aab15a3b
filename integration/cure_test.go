package integration

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// TestSearchFindsTheHoleWithoutItsCure builds the search for faults on a copy of the session
// layer that offers every waiting session, however stale its count.
func TestSearchFindsTheHoleWithoutItsCure(t *testing.T) {
	const cure = "settled, held := s.wait.since < c.handshake, s.manager.heldElsewhere(s, c)"
	w := newWorld(t)
	path, err := filepath.Abs("../internal/session/offers.go")
	w.must(err)
	source, err := os.ReadFile(path)
	if w.must(err); strings.Count(string(source), cure) != 1 {
		t.Fatalf("%s no longer has the line %q; give this test the new one", path, cure)
	}
	w.writeFile("offers.go", strings.Replace(string(source), cure, "settled, held := true, false", 1), 0o600)
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {path: w.path("offers.go")}})
	w.must(err)
	w.writeFile("overlay.json", string(overlay), 0o600)

	out, err := exec.Command("go", "test", "-vet=off", "-overlay", w.path("overlay.json"), "-run", "^TestSearchOfBriefTouches$", "../internal/daemon/stack").CombinedOutput()
	if err == nil || !strings.Contains(string(out), "got bytes that were not sent in that order") {
		t.Errorf("the search found no hole (%v):\n%s", err, out)
	}
	if strings.Contains(string(out), "read end of file too early") || !strings.Contains(string(out), "b got bytes that were not sent in that order; its result was connection reset") {
		t.Errorf("the hole did not give its reader an error:\n%s", out)
	}
}
