//go:build vm

package vm

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// testKernel is the first of the kernels under test. The packages that use vm
// boot them all.
func testKernel() string {
	kernel, _, _ := strings.Cut(os.Getenv("NFCSEC_KERNEL"), ",")
	return kernel
}

func shell(script string, args ...string) Config {
	return Config{Kernel: testKernel(), Command: append([]string{"sh", "-ec", script, "sh"}, args...)}
}

func TestVMCommand(t *testing.T) {
	t.Parallel()
	bulk := bytes.Repeat([]byte("\xff\x00\r\n"), 1<<16)
	file := filepath.Join(t.TempDir(), "it's, a file")
	if err := os.WriteFile(file, bulk, 0o644); err != nil {
		t.Fatal(err)
	}
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}

	var stdout, stderr bytes.Buffer
	cfg := shell(`
		sleep 1000 &
		for module in port100 vhci-hcd ext4; do /run/nfcvm/bin/modprobe $module; done
		cmp "$1" /dev/vda
		echo "$PWD $GREETING" /sys/class/nfc/* /sys/class/net/* "$(cat /sys/class/net/lo/flags)" >/dev/stderr
		cat "$1"
		echo changed | tee "$1" >/dev/vda
		exit 7`, file)
	cfg.Env, cfg.Disk, cfg.Stdout, cfg.Stderr = []string{"GREETING=a  b"}, file, &stdout, &stderr
	res, err := Run(t.Context(), cfg)
	if err != nil || res.Status != 7 {
		t.Fatalf("status %d, %v; want 7\n%s\n%s", res.Status, err, &stderr, res.KernelLog)
	}
	if !bytes.Equal(stdout.Bytes(), bulk) {
		t.Errorf("standard output (%d bytes) differs from the file (%d)", stdout.Len(), len(bulk))
	}
	if want := dir + " a  b /sys/class/nfc/nfc0 /sys/class/nfc/nfc1 /sys/class/net/lo 0x9\n"; stderr.String() != want {
		t.Errorf("standard error is %q, want %q", &stderr, want)
	}
	if len(res.Output) != stdout.Len()+stderr.Len() {
		t.Errorf("Output has %d bytes, want both streams", len(res.Output))
	}
	if !strings.Contains(res.KernelLog, "port100") {
		t.Errorf("the kernel log misses the loading of port100:\n%s", res.KernelLog)
	}
	if after, err := os.ReadFile(file); err != nil || !bytes.Equal(after, bulk) {
		t.Errorf("the guest changed a host file (%v)", err)
	}
}

func TestVMFailure(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		script  string
		timeout time.Duration
		want    error
	}{
		"crash":     {script: "echo c >/proc/sysrq-trigger", want: ErrKernelFault},
		"no marker": {script: "/run/nfcvm/bin/poweroff -f", want: ErrUnfinished},
		"timeout":   {script: "sleep 1000", timeout: time.Second, want: ErrTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cfg := shell(tc.script)
			cfg.Timeout = tc.timeout
			if res, err := Run(t.Context(), cfg); !errors.Is(err, tc.want) || res.Status != -1 {
				t.Errorf("status %d, %v; want -1, %v\n%s", res.Status, err, tc.want, res.KernelLog)
			}
		})
	}
}
