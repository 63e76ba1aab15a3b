//go:build vm

package integration

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
)

// The Wi-Fi steps wait out real scans and timeouts.
const stepLimit, debianLimit = 10 * time.Minute, 40 * time.Minute

// The packages of the two Debians.
var (
	forService = []string{"systemd", "dbus", "polkitd", "libpam-systemd", "kmod", "rfkill", "python3-dbus", "python3-gi", "openssh-server", "rpm", "pcscd", "vsmartcard-vpcd"}
	forBoard   = []string{"systemd", "dbus", "udev", "kmod", "rfkill", "python3", "procps", "openssh-server", "network-manager", "wpasupplicant", "wireless-regdb", "hostapd", "dnsmasq-base", "iw", "iproute2", "sudo"}
)

func TestVMPackage(t *testing.T) {
	t.Parallel()
	runOnDebian(t, "service.sh", forService, func(w *world) {
		w.launch(w.shell(`lintian --fail-on error,warning ./*.deb >&2
			cc -Wall -Werror -o example-c "$ROOT/examples/c/connect.c"
			go build -C "$ROOT" -o "$PWD/example-go" ./examples/go`)).succeeds()
	})
}

func TestVMProvision(t *testing.T) {
	t.Parallel()
	runOnDebian(t, "provision.sh", forBoard, func(*world) {})
}

func TestVMLongVisit(t *testing.T) {
	t.Parallel()
	runOnDebian(t, "visit.sh", forBoard, func(*world) {})
}

func TestVMLongDemoProvision(t *testing.T) {
	t.Parallel()
	runOnDebian(t, "demo.sh", forBoard, func(*world) {})
}

func TestVMLongOlderExample(t *testing.T) {
	t.Parallel()
	runOnDebian(t, "older_example.sh", forService, func(w *world) {
		w.launch(w.shell(`git -C "$ROOT" archive --prefix=example/ 34a5f1d:examples/provision | tar -x`)).succeeds()
	})
}

func TestVMLongUpgrades(t *testing.T) {
	t.Parallel()
	runOnDebian(t, "upgrades.sh", forService, func(w *world) {
		w.launch(w.shell("mv nfcsecd-*.rpm today.rpm")).succeeds()
		for _, release := range releases {
			old, err := releaseTree(release)
			if old == "" {
				t.Fatalf("this needs commit %s in git history; run git fetch --unshallow (%v)", release, err)
			}
			build := w.shell(`make -C "$RELEASE" package ARCHES=amd64 VERSION=0.0.0 DIST="$PWD/release/` + release + `"`)
			build.Env = append(build.Env, "RELEASE="+old)
			w.launch(build).succeeds()
		}
	})
}

// runOnDebian installs the .deb on a Debian with systemd, dbus and polkit, and runs the steps
// of a script there. First addFiles runs on the host, in the folder that has the packages.
func runOnDebian(t *testing.T, script string, packages []string, addFiles func(*world)) {
	var guest vmtest.Guest
	if !vmtest.InGuest() {
		guest = prepareDebian(t, addFiles, func() string { return vmtest.DebianRoot(t, packages...) })
	}
	guest.Run(t, func(t *testing.T) { runSteps(t, "boot.sh", script, "step_install") })
}

// runSteps runs the steps of a script in the system that the script boot makes.
func runSteps(t *testing.T, boot, script, firstStep string) {
	w := newWorld(t)
	w.ctx = context.WithoutCancel(w.ctx) // Each step has its own limit.
	inside := w.bootDebian(boot)
	text, err := os.ReadFile("testdata/system/" + script)
	w.must(err)
	passed := ""
	defer func() { t.Log("passed:", passed) }() // A failure comes first, to be in the summary.
	for _, step := range append([]string{firstStep}, regexp.MustCompile(`(?m)^step_\w+`).FindAllString(string(text), -1)...) {
		if step == "step_readers" {
			plugReaders(t, emu.RCS380, emu.RCS380)
		}
		load := "cd /srv/files; . system/common.sh; . system/" + script
		since := time.Now()
		out, err := inside(load + "; set -x; " + step)
		if err != nil {
			journal, _ := inside(load + "; show_state")
			t.Fatalf("%s: %v, after:\n%s\nThe whole step:\n%s\n%s", step, err, lastLines(out, 6), out, journal)
		}
		passed += fmt.Sprintf("\n%s took %v %s", step, time.Since(since).Round(time.Second), strings.Join(regexp.MustCompile(`Overall exposure.*|\n\| .*`).FindAllString(out, -1), ""))
	}
}

func lastLines(text string, n int) string {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}

func prepareDebian(t *testing.T, addFiles func(*world), makeDisk func() string) vmtest.Guest {
	defer vmtest.TakeSlot(t)() // Building is as heavy as a guest.
	w := newWorld(t)
	w.ctx = t.Context()
	w.launch(w.shell(`make -C "$ROOT" package ARCHES=amd64 DIST="$PWD"`)).succeeds()
	addFiles(w)
	hardBlock, err := os.ReadFile("testdata/system/hardblock.c")
	w.must(err)
	return vmtest.Guest{Kernels: "6.12", Limit: debianLimit, Env: []string{"NFCSEC_FILES=" + w.dir}, Modules: map[string][]byte{"hardblock": hardBlock}, Disk: makeDisk()}
}

// bootDebian returns a function that runs a script in the booted system.
func (w *world) bootDebian(script string) func(script string) (string, error) {
	boot := w.launch(w.shell(`. "$ROOT/integration/testdata/system/` + script + `"`))
	boot.prints("booting")
	children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", boot.cmd.Process.Pid))
	w.must(err)
	return func(script string) (string, error) {
		ctx, cancel := context.WithTimeout(w.Context(), stepLimit)
		defer cancel()
		cmd := exec.CommandContext(ctx, "nsenter", "--target", strings.TrimSpace(string(children)), "--mount", "--pid", "--cgroup", "/bin/bash", "-ec", script)
		cmd.Env, cmd.WaitDelay = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "LANG=C.UTF-8"}, time.Second
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
}
