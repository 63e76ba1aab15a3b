package main

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/apps/cli"
	"github.com/nfcsecd/nfcsecd/internal/daemon"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

func TestPagesKeepWhatHelpSays(t *testing.T) {
	testrig.Needs(t, "man")
	share := t.TempDir()
	if err := errors.Join(generate(share, cli.Command(), "1", commandSections), generate(share, daemon.Command(), "8", daemonSections), configPage().write(share)); err != nil {
		t.Fatal(err)
	}
	for path, texts := range map[string][]string{
		"man1/nfcsec-listen.1":     {"nfcsec listen NAME", "--timeout DURATION", "</dev/null >notes.txt"},
		"man1/nfcsec-fleet-sign.1": {"--key KEY", `"$(nfcsec id)" >laptop.cert`},
		"man1/nfcsec-on-tap.1":     {"-- PROGRAM [ARGS]", `'nfcsec send --peer "$NFCSEC_PEER" firmware.bin'`},
		"man1/nfcsec.1":            {"FILES", "nfcsec-meet(1)", "~/.local/state/nfcsec"},
		"man8/nfcsecd.8":           {"FILES", "--transport LINK", "pn532:DEVICE"},
		"man5/nfcsecd.toml.5":      {`state_dir = "DIR"`, "require_paired = true", "[reserve]"},
	} {
		cmd := exec.Command("man", "--warnings", "-l", filepath.Join(share, "man", path))
		cmd.Env = append(os.Environ(), "MANWIDTH=500", "MANPAGER=cat", "LC_ALL=C.UTF-8")
		shown, err := cmd.CombinedOutput()
		for _, text := range texts {
			if err != nil || !bytes.Contains(shown, []byte(text)) || bytes.Contains(shown, []byte("warning:")) {
				t.Errorf("%s lacks %q, or has a warning (%v):\n%s", path, text, err, shown)
			}
		}
	}
}
