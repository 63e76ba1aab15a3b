// Package testrig runs real daemons and checked traffic, for the integration tests,
// the demo and the benchmarks. It finds nfcsecd and nfcsec on PATH.
package testrig

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A Device is a daemon that can be stopped and started with the same identity.
type Device struct {
	Name, Socket, StateDir string
	Args                   []string // for the next Start
	Bin                    string   // the folder of nfcsecd and nfcsec; empty means PATH
	Env                    []string // added to the environment of the daemon and its commands
	ID                     string   // known after Start

	cmd    *exec.Cmd
	exited chan struct{}
	log    output
}

// NewDevice describes a daemon that keeps its files in dir.
func NewDevice(dir, name string, args ...string) *Device {
	return &Device{Name: name, Socket: filepath.Join(dir, name+".sock"), StateDir: filepath.Join(dir, name), Args: args}
}

// Start runs the daemon and waits until it serves.
func (d *Device) Start(ctx context.Context) error {
	from := len(d.Log())
	cmd := exec.Command(filepath.Join(d.Bin, "nfcsecd"), slices.Concat([]string{"--config", os.DevNull, "--bus", "none", "--name", d.Name, "--socket", d.Socket, "--state-dir", d.StateDir}, d.Args)...)
	cmd.Stderr, cmd.Env = &d.log, append(os.Environ(), d.Env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	exited := make(chan struct{})
	d.cmd, d.exited = cmd, exited
	go func() {
		cancel(fmt.Errorf("the daemon exited (%w)", cmd.Wait()))
		close(exited)
	}()
	if err := d.log.await(ctx, from, "msg=ready"); err != nil {
		return fmt.Errorf("start %s: %w: %s", d.Name, err, d.Log()[from:])
	}
	status, err := control.Status(ctx, d.Socket)
	d.ID = status.ID
	return err
}

// Stop ends the daemon as a service manager would, and fails unless it exits
// with status 0. A daemon that is not running is left alone.
func (d *Device) Stop() error {
	if state := d.end(syscall.SIGTERM); state != nil && !state.Success() {
		return fmt.Errorf("%s ended with %v", d.Name, state)
	}
	return nil
}

// Kill ends the daemon with no chance to clear up.
func (d *Device) Kill() { d.end(syscall.SIGKILL) }

func (d *Device) end(signal syscall.Signal) *os.ProcessState {
	cmd := d.cmd
	if cmd == nil {
		return nil
	}
	_ = cmd.Process.Signal(signal) // If it has gone, its state says how.
	<-d.exited
	d.cmd = nil
	return cmd.ProcessState
}

// Process returns the running daemon.
func (d *Device) Process() *os.Process { return d.cmd.Process }

// Log returns what the daemon has logged, over all its runs.
func (d *Device) Log() string { return d.log.String() }

// AwaitLog waits until the log holds text.
func (d *Device) AwaitLog(ctx context.Context, text string) error { return d.log.await(ctx, 0, text) }

// AwaitLogFrom is AwaitLog for what follows the first n bytes.
func (d *Device) AwaitLogFrom(ctx context.Context, n int, text string) error {
	return d.log.await(ctx, n, text)
}

// Client returns a client of the daemon.
func (d *Device) Client() socket.Client { return socket.Client{Path: d.Socket} }

// Command prepares a program, such as nfcsec, with NFCSEC_SOCKET set for the daemon.
func (d *Device) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	if program == "nfcsec" {
		program = filepath.Join(d.Bin, program)
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = slices.Concat(os.Environ(), d.Env, []string{"NFCSEC_SOCKET=" + d.Socket})
	return cmd
}

// Await returns the first status of which done is true.
func (d *Device) Await(ctx context.Context, done func(report.Status) bool) (report.Status, error) {
	status, err := control.AwaitStatus(ctx, d.Socket, done)
	if err != nil {
		err = fmt.Errorf("%s: %w; its last status was %+v", d.Name, err, status)
	}
	return status, err
}

// Linked is true of a daemon that is touching a peer.
func Linked(s report.Status) bool {
	return slices.ContainsFunc(s.Peers, func(p report.Peer) bool { return p.State == report.Linked })
}

// Unlinked is its opposite.
func Unlinked(s report.Status) bool { return !Linked(s) }

// AdapterAbsent is true of a daemon whose one adapter is not plugged in.
func AdapterAbsent(s report.Status) bool {
	return len(s.Adapters) == 1 && s.Adapters[0].State == "absent"
}

// Offers is true of a daemon on which a program holds the name.
func Offers(name string) func(report.Status) bool {
	return func(s report.Status) bool { return slices.Contains(s.Services, name) }
}

// output collects a process's text, and lets others wait for some.
type output struct {
	mu      sync.Mutex
	text    []byte
	changed chan struct{} // nil while nobody waits
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.text = append(o.text, b...)
	if o.changed != nil {
		close(o.changed)
		o.changed = nil
	}
	return len(b), nil
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return string(o.text)
}

func (o *output) await(ctx context.Context, from int, text string) error {
	for {
		o.mu.Lock()
		if o.changed == nil {
			o.changed = make(chan struct{})
		}
		found, changed := bytes.Contains(o.text[from:], []byte(text)), o.changed
		o.mu.Unlock()
		if found {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return fmt.Errorf("waiting for %q in the log: %w", text, context.Cause(ctx))
		}
	}
}
