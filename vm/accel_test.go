package vm

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestKVMIsUsedOnlyOnRequest(t *testing.T) {
	for setting, want := range map[string]string{"": "tcg", "tcg": "tcg", "kvm": "kvm"} {
		t.Setenv("NFCSEC_ACCEL", setting)
		if got, err := accelerator(); got != want || err != nil {
			t.Errorf("NFCSEC_ACCEL=%s: got %q, %v; want %q", setting, got, err, want)
		}
	}
	t.Setenv("NFCSEC_ACCEL", "yes")
	if _, err := Run(t.Context(), Config{Command: []string{"true"}}); err == nil || !strings.Contains(err.Error(), `NFCSEC_ACCEL is "yes"`) {
		t.Errorf("NFCSEC_ACCEL=yes: got %v", err)
	}
}

func TestKVMFailureEndsTheRun(t *testing.T) {
	const complaint = "KVM internal error. Suberror: 1"
	pausedQEMU := filepath.Join(t.TempDir(), "qemu")
	if err := os.WriteFile(pausedQEMU, []byte("#!/bin/sh\necho '"+complaint+"' >&2\nexec sleep 600\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, err := machine{qemu: pausedQEMU, accelerator: "kvm", end: newEndMarker()}.run(ctx, Config{})
	if !errors.Is(err, ErrUnfinished) || !strings.Contains(err.Error(), complaint) || !strings.Contains(err.Error(), "unset NFCSEC_ACCEL") {
		t.Errorf("got %v; want QEMU's complaint and the cure", err)
	}
}
