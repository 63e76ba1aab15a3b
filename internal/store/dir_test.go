package store

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

// Whatever a file holds, it is read as valid or refused by name, and stays as it was.
func FuzzFiles(f *testing.F) {
	files := []string{identityName, peersName}
	for _, name := range files {
		seed, err := os.ReadFile(filepath.Join("testdata", "v1", name))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		dir, err := Open(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		defer dir.Close()
		for _, name := range files {
			if err := os.WriteFile(filepath.Join(dir.path, name), content, 0o600); err != nil {
				t.Fatal(err)
			}
		}
		key, identityErr := dir.Identity()
		if identityErr == nil && !names.IsID(ID(key)) {
			t.Errorf("%q gave a bad key", content)
		}
		peers, peersErr := readPeers(dir)
		if peersErr == nil && slices.ContainsFunc(peers.List(), func(p trust.Pairing) bool { return !names.IsID(p.ID) }) {
			t.Errorf("%q gave the peers %v", content, peers.List())
		}
		if identityErr == nil && peersErr == nil {
			t.Errorf("%q was taken for both files", content)
		}
		for name, refusal := range map[string]error{identityName: identityErr, peersName: peersErr} {
			if refusal != nil && !strings.Contains(refusal.Error(), name) {
				t.Errorf("%s with %q was refused with %v", name, content, refusal)
			}
			if after, err := os.ReadFile(filepath.Join(dir.path, name)); err != nil || !bytes.Equal(after, content) {
				t.Errorf("%s changed from %q to %q, %v", name, content, after, err)
			}
		}
	})
}

func TestPortsOutlastARestart(t *testing.T) {
	dir, err := Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	want := link.Line{MaxBaud: 115200, LostAt: 921600}
	before, err := dir.Ports()
	if err == nil {
		err = before.SetLine("/dev/ttyUSB0", want)
	}
	after, readErr := dir.Ports()
	if err != nil || readErr != nil || after.Line("/dev/ttyUSB0") != want || after.Line("/dev/ttyUSB1") != (link.Line{}) {
		t.Fatalf("got %+v, %v, %v", after, err, readErr)
	}
	raw, err := os.ReadFile(filepath.Join(dir.path, portsName))
	if got := strings.Join(strings.Fields(string(raw)), ""); err != nil || got != `{"version":1,"ports":{"/dev/ttyUSB0":{"max_baud":115200,"lost_at":921600}}}` {
		t.Errorf("the file has %s, %v", got, err)
	}
}
