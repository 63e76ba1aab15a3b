//go:build linux

package cli

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/apps/call"
)

// A servedProgram is the process group that nfcsec serve runs for one call. It is a call.Program.
type servedProgram struct {
	life    context.Context // its end stops the group
	cmd     *exec.Cmd
	input   *programInput
	copying sync.WaitGroup
	spare   func() (tooLate bool)
}

// startServed runs cmd in a session of its own, until life ends.
func startServed(life context.Context, cmd *exec.Cmd, stdout, stderr io.Writer) (*servedProgram, error) {
	input, err := newProgramInput()
	if err != nil {
		return nil, err
	}
	defer input.reader.Close()
	p := &servedProgram{life: life, cmd: cmd, input: input}
	if err := p.start(stdout, stderr); err != nil {
		input.abandon()
		return nil, err
	}
	p.spare = stopGroupWith(life, cmd.Process.Pid)
	return p, nil
}

func (p *servedProgram) start(stdout, stderr io.Writer) error {
	outputPipe, err := p.pipeTo(stdout)
	if err != nil {
		return err
	}
	defer outputPipe.Close()
	errorsPipe, err := p.pipeTo(stderr)
	if err != nil {
		return err
	}
	defer errorsPipe.Close()
	p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = p.input.reader, outputPipe, errorsPipe
	p.cmd.ExtraFiles = p.input.inherited()
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := p.cmd.Start(); err != nil {
		return err
	}
	// The program runs by now, so a failure here is no refusal. The anchor alone still withholds the end of file.
	if err := p.input.arm(p.cmd.Process.Pid); err != nil {
		printMessage("if this command is killed, the program will wait for its input without end: " + err.Error())
	}
	return nil
}

// pipeTo returns a pipe whose content is copied to w. The pipes of package exec will not do: their
// wait has either no limit, or one that drops the output which a slow link has not yet taken.
func (p *servedProgram) pipeTo(w io.Writer) (*os.File, error) {
	reader, writer, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	p.copying.Go(func() {
		defer reader.Close()
		// A process that has left the group may hold the pipe open.
		defer context.AfterFunc(p.life, func() { _ = reader.SetReadDeadline(time.Now().Add(programGrace)) })()
		_, _ = io.Copy(w, reader)
	})
	return writer, nil
}

func (p *servedProgram) Write(b []byte) (int, error) { return p.input.writer.Write(b) }

func (p *servedProgram) EndInput() { p.input.end() }

// Wait also waits for each process that the program has left with its outputs, as sshd does.
func (p *servedProgram) Wait() (status int, _ error) {
	defer p.input.abandon()
	err := p.cmd.Wait()
	p.copying.Wait()
	stopped := p.spare()
	if stopped || p.life.Err() != nil { // The end of life may also have cut the output short.
		return 0, context.Cause(p.life)
	}
	if err == nil {
		return 0, nil
	}
	exit, ran := errors.AsType[*exec.ExitError](err)
	if ran && exit.Exited() {
		return exit.ExitCode(), nil
	}
	return 0, fault.New(call.ProgramFailed, "the program "+describeExit(err))
}
