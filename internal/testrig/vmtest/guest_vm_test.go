//go:build vm

package vmtest

import (
	"os"
	"strings"
	"testing"
)

func TestVMHelpers(t *testing.T) {
	if !InGuest() {
		t.Setenv("NFCSEC_PROBE", "it's here")
		t.Setenv("OTHER_PROBE", "host only")
	}
	Run(t, testHelpers)
}

func testHelpers(t *testing.T) {
	if got, other := os.Getenv("NFCSEC_PROBE"), os.Getenv("OTHER_PROBE"); got != "it's here" || other != "" {
		t.Errorf("NFCSEC_PROBE=%q OTHER_PROBE=%q, want only the first", got, other)
	}

	Unload(t)
	if adapters, err := os.ReadDir("/sys/class/nfc"); err != nil || len(adapters) != 0 {
		t.Errorf("after Unload: adapters %v, %v", adapters, err)
	}
	Load(t)
	if n := strings.Count(KernelLog(t), "nfcsim 0.2 initialized"); n != 2 {
		t.Errorf("the kernel log shows %d loads of nfcsim, want 2", n)
	}

	DropFrames(t, "nfc1", 7)
	if got, err := os.ReadFile("/sys/kernel/debug/nfcsim/nfc1/dropframe"); err != nil || string(got) != "7\n" {
		t.Errorf("dropframe = %q, %v", got, err)
	}

	AllowComplaints(t)
	logToKernel(t, "Receive queue is full")
}
