package unixsock

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestListen(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	refuses := func(path, text string) {
		t.Helper()
		if _, err := Listen("unix", path); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
	}
	first, err := Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	if info, _ := os.Stat(path); info.Mode().Perm() != 0o600 {
		t.Errorf("the mode is %v", info.Mode())
	}
	refuses(path, "another program is listening")
	refuses(filepath.Dir(path), "is not a socket")
	refuses(strings.Repeat("x", 200), "1 to 107 bytes")

	first.SetUnlinkOnClose(false)
	first.Close()
	second, err := Listen("unix", path)
	if err != nil {
		t.Fatalf("a dead process's socket was not replaced: %v", err)
	}
	second.Close()
}
