package vm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"time"
)

const (
	// DefaultTimeout limits a run whose [Config] sets no timeout.
	DefaultTimeout = 5 * time.Minute

	// GuestDir exists only in the guest. It holds bin/busybox with a link for
	// each applet, and modules/NAME.ko, uncompressed.
	GuestDir = "/run/nfcvm"

	defaultKernel = "6.12"
)

// Ways in which a run fails, apart from trouble setting it up.
var (
	ErrKernelFault = errors.New("the guest kernel reported a fault")
	ErrUnfinished  = errors.New("the guest stopped before the command finished")
	ErrTimeout     = errors.New("the guest ran out of time")
)

// Config describes one run.
type Config struct {
	// Kernel is a series, "6.1" or "6.12" (the default), or the path of a
	// linux-image .deb or of a tree with boot/ and lib/modules/ in it.
	Kernel string

	// Command is the program and its arguments. It starts in the caller's
	// working directory.
	Command []string

	// Env has KEY=value settings to add to the host's PATH and HOME.
	Env []string

	// Disk names a raw image to attach as /dev/vda. Writes are discarded.
	Disk string

	// Cable gives the guest two wired ports that are joined to each other, and to nothing else.
	// The command must load virtio_net.
	Cable bool

	// Modules has the C source of kernel modules, by name. Each is built against
	// Debian's headers for the kernel, which needs make and gcc, and is cached.
	// The guest has it as modules/NAME.ko in [GuestDir], not yet loaded.
	Modules map[string][]byte

	// Processors is how many the guest has. Zero means one, which costs the host least:
	// emulated ones spin on each other's locks.
	Processors int

	// Timeout covers the boot and the command, not the kernel's download.
	Timeout time.Duration

	// Stdout and Stderr, if set, get the command's output as it appears.
	// They are never called at the same time.
	Stdout, Stderr io.Writer
}

// Result is what a run left behind. Of long texts, only the last MiB is kept.
type Result struct {
	Status    int    // exit status; 128+N after signal N; -1 if the command did not finish
	Output    string // standard output and standard error together
	KernelLog string // the console: warnings from the boot, then every message
}

// Run boots a guest, runs the command, and stops the guest. A command that
// exits with a non-zero status is not an error. A kernel warning, oops or panic
// is one, whatever the command did. The Result is filled in as far as the run
// got, even with an error.
func Run(ctx context.Context, cfg Config) (Result, error) {
	notRun := Result{Status: -1}
	if err := cfg.check(); err != nil {
		return notRun, err
	}
	accel, err := accelerator()
	if err != nil {
		return notRun, err
	}
	qemu, err := findQEMU()
	if err != nil {
		return notRun, err
	}
	kernel, err := cachedKernel(ctx, cmp.Or(cfg.Kernel, defaultKernel))
	if err != nil {
		return notRun, err
	}
	busybox, err := cachedBusybox(ctx)
	if err != nil {
		return notRun, err
	}
	built, err := cachedModules(ctx, kernel, cfg.Modules)
	if err != nil {
		return notRun, err
	}
	end := newEndMarker()
	initramfs, err := buildInitramfs(cfg, kernel, busybox, built, end)
	if err != nil {
		return notRun, err
	}
	defer initramfs.Close()

	timeout := cmp.Or(cfg.Timeout, DefaultTimeout)
	ctx, cancel := context.WithTimeoutCause(ctx, timeout,
		fmt.Errorf("%w after %v; raise the timeout if the command needs longer", ErrTimeout, timeout))
	defer cancel()

	res, err := machine{qemu: qemu, accelerator: accel, kernel: kernel, initramfs: initramfs, end: end}.run(ctx, cfg)
	if line, found := findFault(res.KernelLog); found {
		return res, fmt.Errorf("%w: %s", ErrKernelFault, line)
	}
	return res, err
}

func (cfg Config) check() error {
	switch {
	case runtime.GOARCH != "amd64":
		return fmt.Errorf("the guest is amd64 and runs the host's programs, but this host is %s; use an amd64 host", runtime.GOARCH)
	case len(cfg.Command) == 0:
		return errors.New("no command to run in the guest; name one")
	case cfg.Timeout < 0:
		return fmt.Errorf("timeout %v is negative; give a positive one, or zero for %v", cfg.Timeout, DefaultTimeout)
	}
	return nil
}
