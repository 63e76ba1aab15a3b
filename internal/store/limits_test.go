package store

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

func numberedID(i int) string { return fmt.Sprintf("%064x", i) }

// writeEntries writes a file whose format has count entries in place of its %s.
func writeEntries(t *testing.T, path, format string, count int, entry func(i int) string) {
	var entries []string
	for i := range count {
		entries = append(entries, entry(i))
	}
	succeed(t, os.WriteFile(path, fmt.Appendf(nil, format, strings.Join(entries, ",")), 0o600))
}

func TestTooManyPeersCanShrinkButNotGrow(t *testing.T) {
	s := loadState(t, t.TempDir())
	writeEntries(t, filepath.Join(s.path, peersName), `{"version":1,"peers":[%s]}`, maxPeers+2, func(i int) string {
		return fmt.Sprintf(`{"id":%q}`, numberedID(i))
	})
	s.Refresh()
	succeed(t, s.Paired.Amend(numberedID(maxPeers+1), trust.Terms{Label: "last"}))
	for i := range 3 {
		if err := s.Paired.Add(somePeer, trust.Terms{}); !fault.Is(err, fault.Limit) {
			t.Errorf("with %d peers, one more gave %v", len(s.Paired.List()), err)
		}
		succeed(t, s.Paired.Remove(numberedID(i)))
	}
	succeed(t, s.Paired.Add(somePeer, trust.Terms{}))
}

func TestTooManyPortsCanChangeButNotGrow(t *testing.T) {
	folder := t.TempDir()
	writeEntries(t, filepath.Join(folder, portsName), `{"version":1,"ports":{%s}}`, maxPorts+2, func(i int) string {
		return fmt.Sprintf(`"port%d":{}`, i)
	})
	s := loadState(t, folder)
	succeed(t, s.Lines.SetLine("port0", link.Line{MaxBaud: 115200}))
	if s.Lines.SetLine("new", link.Line{MaxBaud: 115200}) == nil {
		t.Error("one more port was stored")
	}
}

func TestOfTooManyPairKeysTheNewestAreKept(t *testing.T) {
	folder := t.TempDir()
	key, made := base64.StdEncoding.EncodeToString(make([]byte, 32)), time.Now().Format(time.RFC3339)
	writeEntries(t, filepath.Join(folder, pairKeysName), `{"version":1,"keys":[%s]}`, maxPairKeys+1, func(i int) string {
		return fmt.Sprintf(`{"peer":%q,"key":%q,"made":%q}`, numberedID(i), key, made)
	})
	s := loadState(t, folder)
	if len(s.Problems()) > 0 || s.PairKeys.Use(numberedID(0)) != nil || s.PairKeys.Use(numberedID(1)) == nil {
		t.Errorf("%d keys are kept, and the problems are %q", len(s.PairKeys.keys), s.Problems())
	}
}

func TestTooManyRevocationsAreRefused(t *testing.T) {
	s := loadState(t, t.TempDir())
	const format = `{"version":1,"fleets":[{"owner":"","members":[],"revocations":[%s]}]}`
	writeEntries(t, filepath.Join(s.path, fleetName), format, cert.MaxRevocations+1, func(i int) string {
		raw := make([]byte, 100)
		binary.BigEndian.PutUint32(raw, uint32(i))
		return `"` + base64.StdEncoding.EncodeToString(raw) + `"`
	})
	if _, problems := s.Refresh(); len(problems) != 1 {
		t.Errorf("the problems are %q", problems)
	}
	s.Close()
	if _, err := Load(s.path); !fault.Is(err, fault.Limit) {
		t.Errorf("a start gave %v", err)
	}
}

func TestAFileOfTooManyBytesIsNeitherCutNorWritten(t *testing.T) {
	s := loadState(t, t.TempDir())
	succeed(t, s.Paired.Add(somePeer, trust.Terms{}))
	succeed(t, os.Truncate(filepath.Join(s.path, peersName), maxFileSize+1))
	if _, problems := s.Refresh(); len(problems) != 1 || !strings.Contains(problems[0], "over 64 MiB") {
		t.Errorf("the problems are %q", problems)
	}
	if s.Paired.Remove(somePeer) == nil {
		t.Error("the file was overwritten")
	}
	if err := s.Lines.SetLine(strings.Repeat("x", maxFileSize), link.Line{MaxBaud: 1}); !fault.Is(err, fault.Limit) {
		t.Errorf("writing too much gave %v", err)
	}
	s.Close()
	if _, err := Load(s.path); err == nil || !strings.Contains(err.Error(), "over 64 MiB") {
		t.Errorf("a start gave %v", err)
	}
}
