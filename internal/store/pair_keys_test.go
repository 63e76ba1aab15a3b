package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/secure/hybrid"
)

func TestPairKeysHaveLimits(t *testing.T) {
	s, err := Load(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	id := func(i int) string { return fmt.Sprintf("%064x", i) }
	trusts := func(peer string) bool { return peer <= id(maxPairKeys) }
	for i := range maxPairKeys + 1 + maxStrangersKeys + 1 {
		s.PairKeys.Put(id(i), hybrid.Key{1}, trusts(id(i)))
	}
	for i, kept := range map[int]bool{0: false, 1: true, maxPairKeys: true, maxPairKeys + 1: false, maxPairKeys + 2: true} {
		if (s.PairKeys.Use(id(i)) != nil) != kept {
			t.Errorf("key %d is kept: %v", i, !kept)
		}
	}
	if err := errors.Join(s.PairKeys.Save(trusts), s.PairKeys.reload()); err != nil || len(s.PairKeys.keys) != maxPairKeys {
		t.Errorf("%d keys were stored: %v", len(s.PairKeys.keys), err)
	}
	uses := 0
	for uses <= maxKeyUses && s.PairKeys.Use(id(1)) != nil {
		uses++
	}
	if uses != maxKeyUses {
		t.Errorf("a key was renewed after %d taps", uses)
	}
}

func FuzzPairKeysFile(f *testing.F) {
	id := strings.Repeat("a", 64)
	f.Add(`{"version":1,"keys":[{"peer":"` + id + `","key":"` + strings.Repeat("A", 43) + `=","made":"2026-01-01T00:00:00Z"}]}`)
	f.Fuzz(func(t *testing.T, content string) {
		dir, err := Open(t.TempDir())
		path := filepath.Join(dir.path, pairKeysName)
		if err = errors.Join(err, os.WriteFile(path, []byte(content), 0o600)); err != nil {
			t.Fatal(err)
		}
		defer dir.Close()
		p := &PairKeys{dir: dir}
		readErr := p.reload()
		p.Use(id)
		if p.Put(id, hybrid.Key{1}, true); readErr != nil && p.Save(func(string) bool { return true }) == nil {
			t.Error("a file that cannot be read was replaced")
		}
		if key := p.Use(id); key == nil || *key != (hybrid.Key{1}) {
			t.Error("the new key is not used")
		}
	})
}
