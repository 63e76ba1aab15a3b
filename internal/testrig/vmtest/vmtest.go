// Package vmtest runs a test against real kernels, each in a virtual machine
// with the simulated adapters nfc0 and nfc1. Wrap the test's body in [Run]:
//
//	//go:build vm
//
//	func TestVMLink(t *testing.T) {
//		vmtest.Run(t, func(t *testing.T) {
//			t.Run("up", ...)
//		})
//	}
//
// A boot takes seconds, so group cases as subtests of one body. Select them
// with -run TestVMLink/up, or with -run TestVMLink/6.12/up for one kernel.
//
// NFCSEC_KERNEL lists the kernels, separated by commas: series, or absolute
// paths as package vm takes them. The default is "6.1,6.12". Every variable that
// starts with NFCSEC_ reaches the guest.
//
// At most one guest runs for each processor, counted over all test processes;
// NFCSEC_GUESTS sets another number. If NFCSEC_LOGS names a folder, each guest's
// output goes to a file there, and a line for each start and end to "progress".
package vmtest

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/vm"
)

const (
	defaultKernels = "6.1,6.12"

	// defaultLimit is several times what the slowest short test takes without KVM.
	defaultLimit = 20 * time.Minute

	// The machine outlasts the test in it by this much, so that a hang ends with
	// the test's stack traces.
	bootAllowance = 2 * time.Minute
)

// Run calls body in the guest. On the host it boots each kernel in a parallel
// subtest, runs the calling test again there, and fails unless that passed
// without a kernel fault or a complaint (see [AllowComplaints]). Call it once in
// a test, and do nothing else there: code around it runs on both sides.
func Run(t *testing.T, body func(t *testing.T)) { t.Helper(); Guest{}.Run(t, body) }

// A Guest is a machine with more than the usual.
type Guest struct {
	Kernels string            // instead of the default
	Disk    string            // see vm.Config
	Cable   bool              // see vm.Config
	Modules map[string][]byte // see vm.Config
	Env     []string          // KEY=value

	// Limit bounds the test from its own boot, however long it waited for that.
	// Zero means 20 minutes.
	Limit time.Duration
}

// Run is [Run] on such machines.
func (g Guest) Run(t *testing.T, body func(t *testing.T)) {
	t.Helper()
	if InGuest() {
		body(t)
		return
	}

	test, pattern := t.Name(), flag.Lookup("test.run").Value.String()
	kernels := strings.Split(cmp.Or(os.Getenv("NFCSEC_KERNEL"), g.Kernels, defaultKernels), ",")
	selected := false
	for _, kernel := range kernels {
		label := filepath.Base(kernel)
		guestPattern, ok := narrow(pattern, test, label)
		if !ok {
			continue
		}
		selected = true
		t.Run(label, func(t *testing.T) {
			t.Parallel()
			g.boot(t, kernel, test, guestPattern)
		})
	}
	if selected {
		return
	}
	// The pattern names cases where the kernel would be, which hides any subtest.
	guestPattern, _ := narrow(pattern, test)
	for _, kernel := range kernels {
		g.boot(t, kernel, test, guestPattern)
	}
}

// InGuest reports whether this process runs in one of the virtual machines.
func InGuest() bool {
	_, err := os.Stat(vm.GuestDir)
	return err == nil
}

func (g Guest) boot(t *testing.T, kernel, test, pattern string) {
	t.Helper()
	binary, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	defer TakeSlot(t)()
	log := startLog(t, test, kernel)
	limit := cmp.Or(g.Limit, defaultLimit)
	res, err := vm.Run(t.Context(), vm.Config{
		Kernel: kernel,
		Command: []string{
			binary, "-test.v", "-test.run=" + pattern,
			fmt.Sprint("-test.short=", testing.Short()),
			fmt.Sprint("-test.timeout=", limit),
		},
		Disk:    g.Disk,
		Cable:   g.Cable,
		Modules: g.Modules,
		Env:     append(slices.DeleteFunc(os.Environ(), func(v string) bool { return !strings.HasPrefix(v, "NFCSEC_") }), g.Env...),
		Timeout: limit + bootAllowance,
		Stdout:  log, Stderr: log,
	})
	if err == nil {
		err = judge(res, test)
	}
	log.finish(res, err)
}

var skipLine = regexp.MustCompile(`(?m)^ *--- SKIP: (\S+)`)

// judge decides whether a finished run shows that test passed.
func judge(res vm.Result, test string) error {
	if res.Status != 0 {
		return fmt.Errorf("the test failed in the guest, exit status %d", res.Status)
	}
	if m := skipLine.FindStringSubmatch(res.Output); m != nil {
		return fmt.Errorf("%s skipped itself in the guest; make it pass or fail", m[1])
	}
	if !strings.Contains(res.Output, "--- PASS: "+test+" (") {
		return errors.New("the guest never reported that the test passed; it must have the same name there, and must not exit early")
	}
	if strings.Contains(res.Output, "testing: warning: no tests to run") {
		return errors.New("the -run pattern matches no kernel and no case; correct it")
	}
	if line, found := findComplaint(res.KernelLog); found {
		return fmt.Errorf("the kernel complained of socket misuse: %s; if that is intended, call vmtest.AllowComplaints", line)
	}
	return nil
}
