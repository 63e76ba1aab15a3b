package store

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const fixtureID = "07a37cbc142093c8b755dc1b10e86cb426374ad16aa853ed0bdfc0b2b86d1c7c"

func openDir(t *testing.T, path string) *Dir {
	t.Helper()
	d, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { d.Close() })
	return d
}

func fixture(t *testing.T, name string) string {
	t.Helper()
	raw, err := os.ReadFile(filepath.Join("testdata/v1", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(raw)
}

// dirWith opens a directory that holds one file.
func dirWith(t *testing.T, name, content string, mode os.FileMode) *Dir {
	t.Helper()
	d := openDir(t, t.TempDir())
	path := filepath.Join(d.path, name)
	if err := os.WriteFile(path, []byte(content), mode); err != nil {
		t.Fatal(err)
	}
	if err := os.Chmod(path, mode); err != nil {
		t.Fatal(err)
	}
	return d
}

func TestIdentityPersists(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "dir")
	d := openDir(t, path)
	first, err := d.Identity()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Open(path); err == nil || !strings.Contains(err.Error(), "another nfcsecd") {
		t.Errorf("second Open: %v", err)
	}
	d.Close()
	if second, err := openDir(t, path).Identity(); err != nil || !first.Equal(second) {
		t.Errorf("the identity changed: %v", err)
	}
	if info, err := os.Stat(filepath.Join(path, identityName)); err != nil || info.Mode() != 0o600 {
		t.Errorf("Stat = %v, %v", info, err)
	}
}

func TestIdentityVersion1Opens(t *testing.T) {
	key, err := dirWith(t, identityName, fixture(t, identityName), 0o600).Identity()
	if err != nil || ID(key) != fixtureID {
		t.Errorf("Identity = %v", err)
	}
}

func TestUnreadableIdentityIsLeftAlone(t *testing.T) {
	good := fixture(t, identityName)
	for name, c := range map[string]struct {
		content string
		mode    os.FileMode
		want    string
	}{
		"empty":       {"", 0o600, "damaged"},
		"cut short":   {good[:len(good)-20], 0o600, "damaged"},
		"changed key": {strings.Replace(good, "0a0b", "0a0c", 1), 0o600, "does not match"},
		"newer":       {strings.Replace(good, `: 1,`, `: 2,`, 1), 0o600, "upgrade nfcsecd"},
		"public":      {good, 0o644, "chmod 600"},
	} {
		d := dirWith(t, identityName, c.content, c.mode)
		if _, err := d.Identity(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
		if after, _ := os.ReadFile(filepath.Join(d.path, identityName)); string(after) != c.content {
			t.Errorf("%s: the file was changed", name)
		}
	}
}
