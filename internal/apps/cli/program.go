//go:build linux

package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// The program of receive --exec, and by default that of serve, is sent SIGTERM after programLimit.
	programLimit = 10 * time.Minute

	// maxErrorLine is how much of its last line of errors the sender is shown.
	maxErrorLine = 400
)

var errProgramSlow = fmt.Errorf("it ran for over %v", programLimit)

// findProgram checks, before anyone taps, that there is a program to run.
func findProgram(name, cure string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		why := map[bool]string{true: "it is not executable", false: "there is no such program"}[errors.Is(err, os.ErrPermission) || errors.Is(err, syscall.EISDIR)]
		return "", fmt.Errorf("cannot run %q: %s; %s", name, why, cure)
	}
	return path, nil
}

// commandFor prepares a program that is told who the peer is.
func commandFor(peer socket.Peer, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Env = append(os.Environ(), "NFCSEC_PEER="+peer.ID, "NFCSEC_PEER_LABEL="+peer.Label)
	return cmd
}

// runGroup runs cmd in a session of its own. If ctx ends first, all of its process group is sent
// SIGTERM, and what is left after programGrace is killed.
func runGroup(ctx context.Context, cmd *exec.Cmd) error {
	// In a mere group of its own, a program that touched the terminal would be suspended for good.
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setsid: true}, programGrace
	if err := context.Cause(ctx); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	spare := stopGroupWith(ctx, cmd.Process.Pid)
	err := cmd.Wait()
	if spare() {
		return cmp.Or(err, context.Cause(ctx)) // A program that exits 0 when it is stopped has not done its job.
	}
	if errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	return err
}

// stopGroupWith stops a process group when ctx ends, unless spare is called first. If spare comes
// too late, it waits until the group is stopped, and reports that.
func stopGroupWith(ctx context.Context, leader int) (spare func() (tooLate bool)) {
	stopped := make(chan struct{})
	cancel := context.AfterFunc(ctx, func() {
		defer close(stopped)
		stopGroup(leader)
	})
	return func() bool {
		if cancel() {
			return false
		}
		<-stopped
		return true
	}
}

func stopGroup(leader int) {
	const checkPeriod = 10 * time.Millisecond // No event tells of a group's end.
	_ = syscall.Kill(-leader, syscall.SIGTERM)
	for deadline := time.Now().Add(programGrace); syscall.Kill(-leader, 0) == nil; time.Sleep(checkPeriod) {
		if time.Now().After(deadline) {
			_ = syscall.Kill(-leader, syscall.SIGKILL)
			return
		}
	}
}

// runProgram runs the program of receive --exec. Both its outputs go to the sender's
// copy, and to standard error, since standard output lists the stored files.
func runProgram(ctx context.Context, program string, paths []string, peer socket.Peer, sendersCopy io.Writer) error {
	ctx, cancel := context.WithTimeoutCause(ctx, programLimit, errProgramSlow)
	defer cancel()
	cmd := commandFor(peer, program, paths...)
	var last lastLine
	cmd.Stdout = io.MultiWriter(sendersCopy, os.Stderr)
	cmd.Stderr = io.MultiWriter(sendersCopy, &last, os.Stderr)
	eraseBar()
	err := runGroup(ctx, cmd)
	switch reason := last.String(); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("%s was stopped: %w", filepath.Base(program), context.Cause(ctx))
	case !errors.As(err, new(*exec.ExitError)):
		return fmt.Errorf("%s %s", filepath.Base(program), describeExit(err))
	case reason != "":
		return fmt.Errorf("%s failed: %s", filepath.Base(program), reason)
	}
	return fmt.Errorf("%s %s, and did not say why", filepath.Base(program), describeExit(err))
}

// describeExit says how a program failed.
func describeExit(err error) string {
	exit, ran := errors.AsType[*exec.ExitError](err)
	switch {
	case errors.Is(err, syscall.ENOEXEC), errors.Is(err, syscall.ENOENT):
		return "could not be started; check that its first line is #! and an interpreter that exists, and does not end in CRLF"
	case !ran:
		return "could not be started: " + plainError(err)
	case exit.Exited():
		return fmt.Sprint("failed with exit status ", exit.ExitCode())
	}
	return "was killed by " + unix.SignalName(exit.Sys().(syscall.WaitStatus).Signal())
}

// A lastLine keeps the start of the last line written that is not blank.
type lastLine struct{ finished, current []byte }

func (l *lastLine) Write(b []byte) (int, error) {
	for _, c := range b {
		switch {
		case c == '\n' || c == '\r':
			if len(bytes.TrimSpace(l.current)) > 0 {
				l.finished = l.current
			}
			l.current = nil
		case len(l.current) < maxErrorLine:
			l.current = append(l.current, c)
		}
	}
	return len(b), nil
}

// String returns the line as plain text.
func (l *lastLine) String() string {
	line := cmp.Or(strings.TrimSpace(string(l.current)), string(l.finished))
	return text.Clean(strings.Join(strings.Fields(text.WithoutColours(line)), " "), maxErrorLine)
}
