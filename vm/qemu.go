package vm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
)

const (
	guestMemory = "1G"

	// A panic ends QEMU at once. The rest drops work that a throw-away guest
	// does not need, and checks that misfire when the host is busy.
	kernelArguments = "console=ttyS0 loglevel=5 panic=-1 oops=panic mitigations=off nokaslr " +
		"nowatchdog no_timer_check tsc=reliable cryptomgr.notests init_on_alloc=0 audit=0"
)

// machine is one guest, ready to start.
type machine struct {
	qemu        string
	accelerator string
	kernel      kernel
	initramfs   *os.File
	end         endMarker
}

func findQEMU() (string, error) {
	path, err := exec.LookPath("qemu-system-x86_64")
	if err != nil {
		return "", fmt.Errorf("%w; install the qemu-system-x86 package", err)
	}
	return path, nil
}

// arguments refers to the descriptors that run passes: 3 is the initramfs, 4
// and 5 take the command's output. The console is QEMU's own standard output.
func (m machine) arguments(cfg Config) []string {
	args := []string{
		"-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none", "-accel", m.accelerator,
		"-machine", "pc,smm=off", "-cpu", "max,la57=off", "-smp", strconv.Itoa(max(1, cfg.Processors)), "-m", guestMemory,
		"-kernel", m.kernel.image(), "-initrd", "/dev/fd/3", "-append", kernelArguments,
		"-serial", "file:/dev/fd/1",
		"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
		"-device", "virtio-serial-pci,max_ports=3",
		"-chardev", "file,id=stdout,path=/dev/fd/4", "-device", "virtserialport,chardev=stdout,nr=1",
		"-chardev", "file,id=stderr,path=/dev/fd/5", "-device", "virtserialport,chardev=stderr,nr=2",
	}
	if cfg.Disk != "" {
		args = append(args, "-drive", "if=virtio,format=raw,snapshot=on,file="+strings.ReplaceAll(cfg.Disk, ",", ",,"))
	}
	if cfg.Cable {
		for _, end := range []string{"a", "b"} {
			args = append(args, "-netdev", "hubport,hubid=0,id="+end, "-device", "virtio-net-pci,romfile=,netdev="+end)
		}
	}
	return args
}

func (m machine) run(ctx context.Context, cfg Config) (Result, error) {
	// The parent-death signal comes when the thread that started QEMU ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	complaints := kvmWatcher{stop: fail}
	var console tail
	var output transcript
	running, stop := context.WithCancel(ctx)
	defer stop()
	cmd := exec.CommandContext(running, m.qemu, m.arguments(cfg)...)
	cmd.Stdout, cmd.Stderr = &console, &complaints
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	cmd.ExtraFiles = []*os.File{m.initramfs}

	ports, err := startWithPorts(cmd)
	if err != nil {
		return Result{Status: -1}, fmt.Errorf("start QEMU: %w", err)
	}
	var (
		relays sync.WaitGroup
		status [len(ports)]int
		errs   [len(ports)]error
	)
	for i, w := range []io.Writer{cfg.Stdout, cfg.Stderr} {
		relays.Go(func() {
			defer ports[i].Close()
			status[i], errs[i] = m.end.relay(output.tee(w), ports[i])
			if errs[i] != nil && !errors.Is(errs[i], ErrUnfinished) {
				stop()
			}
		})
	}
	relays.Wait()
	stop()
	exit := cmd.Wait()

	res := Result{Status: -1, Output: output.String(), KernelLog: strings.ReplaceAll(console.String(), "\r", "")}
	for _, err := range errs {
		if err != nil && !errors.Is(err, ErrUnfinished) {
			return res, fmt.Errorf("pass on the command's output: %w", err)
		}
	}
	switch {
	case errs[0] == nil && errs[1] == nil:
		res.Status = status[0]
		return res, nil
	case ctx.Err() != nil:
		return res, context.Cause(ctx)
	case cmd.ProcessState.ExitCode() > 0:
		return res, fmt.Errorf("%w: QEMU: %w: %s", ErrUnfinished, exit, strings.TrimSpace(complaints.String()))
	default:
		return res, fmt.Errorf("%w; the kernel log may say why", ErrUnfinished)
	}
}

// startWithPorts starts cmd with two more descriptors, and returns their far ends.
func startWithPorts(cmd *exec.Cmd) (ports [2]*os.File, err error) {
	defer func() {
		if err != nil {
			ports[0].Close()
			ports[1].Close()
		}
	}()
	for i := range ports {
		var w *os.File
		if ports[i], w, err = os.Pipe(); err != nil {
			return ports, err
		}
		defer w.Close()
		cmd.ExtraFiles = append(cmd.ExtraFiles, w)
	}
	return ports, cmd.Start()
}
