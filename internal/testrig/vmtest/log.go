package vmtest

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Lines that bracket, in the kernel log, a stretch where complaints are allowed.
const (
	allowLine  = "vmtest: complaints allowed"
	forbidLine = "vmtest: complaints forbidden"
)

// AllowComplaints lets the kernel log "Recv datagram failed" and "queue is full"
// until t ends. Elsewhere these fail the run: they mean that a program read a
// socket that was not ready, or overfilled one.
func AllowComplaints(t *testing.T) {
	t.Helper()
	logToKernel(t, allowLine)
	t.Cleanup(func() { logToKernel(t, forbidLine) })
}

// KernelLog returns the guest's kernel log since it booted.
func KernelLog(t *testing.T) string {
	t.Helper()
	// The kernel holds back a message that lacks a newline until the next one.
	logToKernel(t, "vmtest: reading the log")
	size, err := unix.Klogctl(unix.SYSLOG_ACTION_SIZE_BUFFER, nil)
	if err != nil {
		t.Fatalf("size the kernel log: %v", err)
	}
	buf := make([]byte, size)
	n, err := unix.Klogctl(unix.SYSLOG_ACTION_READ_ALL, buf)
	if err != nil {
		t.Fatalf("read the kernel log: %v", err)
	}
	return string(buf[:n])
}

func logToKernel(t *testing.T, line string) {
	t.Helper()
	requireGuest(t)
	if err := os.WriteFile("/dev/kmsg", []byte(line+"\n"), 0); err != nil {
		t.Fatal(err)
	}
}

// findComplaint returns the first complaint that no test allowed.
func findComplaint(log string) (line string, found bool) {
	allowed := 0
	for line := range strings.Lines(log) {
		switch {
		case strings.Contains(line, allowLine):
			allowed++
		case strings.Contains(line, forbidLine):
			allowed--
		case allowed == 0 && (strings.Contains(line, "Recv datagram failed") || strings.Contains(line, "queue is full")):
			return strings.TrimSpace(line), true
		}
	}
	return "", false
}
