package vm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func TestPickImage(t *testing.T) {
	const (
		bookworm = `linux-image-amd64 linux-headers-amd64
			linux-image-6.1.0-9-amd64 linux-headers-6.1.0-9-amd64
			linux-image-6.1.0-59-amd64 linux-image-6.1.0-59-amd64-unsigned linux-headers-6.1.0-59-amd64
			linux-image-6.1.0-60-cloud-amd64 linux-headers-6.1.0-60-cloud-amd64
			linux-image-6.12.123+deb12-amd64
			linux-image-6.12.122+deb12-amd64-unsigned linux-headers-6.12.122+deb12-amd64`
		trixie = "linux-image-6.12.48+deb13-amd64 linux-headers-6.12.48+deb13-amd64"
	)
	for _, tc := range []struct{ packages, series, want, wantErr string }{
		{bookworm, "6.1", "linux-image-6.1.0-59-amd64", ""},
		{bookworm, "6.12", "linux-image-6.12.122+deb12-amd64-unsigned", ""},
		{trixie, "6.12", "linux-image-6.12.48+deb13-amd64", ""},
		{trixie, "6.1", "", "ask for 6.12"},
		{"", "6.1", "", "apt-get update"},
	} {
		got, err := pickImage(strings.Fields(tc.packages), tc.series)
		if got != tc.want || !strings.Contains(fmt.Sprint(err), tc.wantErr) {
			t.Errorf("series %s in %q: got %q, %v", tc.series, tc.packages, got, err)
		}
	}
}

func TestUnusableKernelPath(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	bare := t.TempDir()
	for _, name := range []string{"boot/vmlinuz-6.6.0", "lib/modules/6.6.0/modules.builtin"} {
		path := filepath.Join(bare, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, nil, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	for path, want := range map[string]string{
		filepath.Join(bare, "absent"): "give 6.1, 6.12, or the path",
		t.TempDir():                   "found 0 files named boot/vmlinuz-*",
		bare:                          "lacks the virtio_pci module",
	} {
		if _, err := cachedKernel(t.Context(), path); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}

func TestCacheFillsOnceAndWhole(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	broken := errors.New("broken")
	_, err := cached(t.Context(), "entry", func(_ context.Context, dst, _ string) error {
		return errors.Join(broken, os.WriteFile(filepath.Join(dst, "half"), nil, 0o644))
	})
	if !errors.Is(err, broken) {
		t.Fatalf("got %v, want the fill's error", err)
	}

	var fills atomic.Int32
	var users sync.WaitGroup
	for range 4 {
		users.Go(func() {
			dir, err := cached(t.Context(), "entry", func(_ context.Context, dst, _ string) error {
				fills.Add(1)
				return os.WriteFile(filepath.Join(dst, "whole"), nil, 0o644)
			})
			if err != nil || !exists(filepath.Join(dir, "whole")) || exists(filepath.Join(dir, "half")) {
				t.Errorf("%s is not the second fill alone (%v)", dir, err)
			}
		})
	}
	users.Wait()
	if fills.Load() != 1 {
		t.Errorf("filled %d times, want once", fills.Load())
	}
}
