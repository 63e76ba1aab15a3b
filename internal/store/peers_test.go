package store

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/trust"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

func dirWithPeers(t *testing.T, content []byte) (*Dir, string) {
	d, err := Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { d.Close() })
	path := filepath.Join(d.path, peersName)
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return d, path
}

func readPeers(d *Dir) (*Peers, error) {
	fleets, err := d.fleets(func() string { return "" })
	if err != nil {
		return nil, err
	}
	p := &Peers{dir: d, fleets: fleets}
	return p, p.reload()
}

func TestPeersOfVersion1(t *testing.T) {
	fixture, err := os.ReadFile("testdata/v1/peers.json")
	if err != nil {
		t.Fatal(err)
	}
	d, path := dirWithPeers(t, fixture)
	p, err := readPeers(d)
	if err != nil || len(p.List()) != 1 || p.List()[0].Label != "Küche" || p.List()[0].Since.Hour() != 12 {
		t.Fatalf("got %+v, %v", p, err)
	}
	other := strings.Repeat("ab", 32)
	if p.Add(other, trust.Terms{}) != nil || !p.Has(other) || p.Add(p.List()[0].ID, trust.Terms{Allow: allow.All}) != nil || p.Remove(other) != nil || p.Add("ab", trust.Terms{}) == nil {
		t.Errorf("the list is %+v", p.List())
	}
	if now, _ := os.ReadFile(path); !bytes.Equal(now, fixture) {
		t.Errorf("the file became:\n%s", now)
	}

	damaged := []string{`{"version":1}`, `{"version":3,"peers":[]}`, string(fixture) + "x", strings.Replace(string(fixture), "8f40", "8f4", 1)}
	for n := range len(fixture) - 1 {
		damaged = append(damaged, string(fixture[:n]))
	}
	for _, content := range damaged {
		d, path := dirWithPeers(t, []byte(content))
		_, err := readPeers(d)
		if now, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), path) || string(now) != content {
			t.Errorf("%q gave %v", content, err)
		}
	}
}

func TestOnlyAListNeedsVersion2(t *testing.T) {
	fixture, err := os.ReadFile("testdata/v2/peers.json")
	must(t, err)
	d, path := dirWithPeers(t, fixture)
	p, err := readPeers(d)
	must(t, err)
	id := p.List()[0].ID
	must(t, p.Add(id, trust.Terms{})) // Pairing again keeps the list.
	if now, _ := os.ReadFile(path); !bytes.Equal(now, fixture) || p.List()[0].Rights() != "files,ssh" {
		t.Errorf("the file became:\n%s", now)
	}
	must(t, p.Amend(id, trust.Terms{Allow: allow.All}))
	now, _ := os.ReadFile(path)
	if older, _ := os.ReadFile("testdata/v1/peers.json"); !bytes.Equal(now, older) {
		t.Errorf("without a list, the file is:\n%s", now)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
