//go:build vm

package main

import (
	"os"
	"strings"
	"testing"
)

func TestVMStatusAndOutput(t *testing.T) {
	t.Setenv("NFCSEC_PROBE", "out")
	kernel, _, _ := strings.Cut(os.Getenv("NFCSEC_KERNEL"), ",")
	var stdout, stderr strings.Builder
	status := run([]string{"-kernel", kernel, "--", "sh", "-c", "echo $NFCSEC_PROBE; echo err >&2; exit 9"}, &stdout, &stderr)
	if status != 9 || stdout.String() != "out\n" || stderr.String() != "err\n" {
		t.Errorf("status %d, stdout %q, stderr %q", status, &stdout, &stderr)
	}
}
