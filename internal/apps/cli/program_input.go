//go:build linux

package cli

import (
	"errors"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// anchorDescriptor is the number under which a program inherits its anchor. Shell scripts use the lower ones.
const anchorDescriptor = 10

// A programInput is a pipe whose reader sees an end of file only after end is called, even if this
// process is killed.
//
// A pipe ends when its last writer closes. So a second copy of the writing end waits in the queue
// of a Unix socket, the anchor, which the program inherits. Only end takes that copy out. If this
// process dies first, the anchor's other end closes, and the kernel then kills the program's group.
type programInput struct {
	reader, writer    *os.File
	anchor, anchorTie *os.File // the two ends of the socket

	settled sync.Once // by end or abandon
}

func newProgramInput() (*programInput, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	in := &programInput{anchor: os.NewFile(uintptr(ends[0]), "anchor"), anchorTie: os.NewFile(uintptr(ends[1]), "anchor")}
	in.reader, in.writer, err = os.Pipe()
	if err == nil {
		err = withDescriptor(in.writer, func(writer int) error {
			return unix.Sendmsg(ends[1], []byte{0}, unix.UnixRights(writer), nil, 0)
		})
	}
	if err != nil {
		closeAll(in.reader, in.writer, in.anchor, in.anchorTie)
		return nil, err
	}
	return in, nil
}

// inherited returns the program's ExtraFiles.
func (in *programInput) inherited() []*os.File {
	const standardStreams = 3
	return append(make([]*os.File, anchorDescriptor-standardStreams), in.anchor)
}

// arm has the kernel kill a process group if this process dies before end or abandon.
func (in *programInput) arm(group int) error {
	for _, setting := range [][2]int{{unix.F_SETOWN, -group}, {unix.F_SETSIG, int(unix.SIGKILL)}, {unix.F_SETFL, unix.O_ASYNC}} {
		if _, err := unix.FcntlInt(in.anchor.Fd(), setting[0], setting[1]); err != nil {
			return err
		}
	}
	return nil
}

func (in *programInput) disarm() {
	_, _ = unix.FcntlInt(in.anchor.Fd(), unix.F_SETFL, 0) // It fails only for a closed descriptor.
}

// end gives the program its end of file, unless abandon came first.
func (in *programInput) end() {
	in.settled.Do(func() {
		in.disarm()
		// A read with no room for descriptors makes the kernel close the queued one.
		_, _, _ = unix.Recvfrom(int(in.anchor.Fd()), make([]byte, 1), unix.MSG_DONTWAIT)
		closeAll(in.writer, in.anchor, in.anchorTie)
	})
}

// abandon ends all writing, unless end came first. The pipe stays open for as long as it has a
// reader, since one may have left the program's group and closed its anchor.
func (in *programInput) abandon() {
	in.settled.Do(func() {
		in.disarm()
		closeAll(in.anchor, in.anchorTie)
		_ = in.writer.SetWriteDeadline(time.Now())
		go func() {
			_ = withDescriptor(in.writer, awaitNoReader)
			in.writer.Close()
		}()
	})
}

func awaitNoReader(pipe int) error {
	for {
		_, err := unix.Poll([]unix.PollFd{{Fd: int32(pipe)}}, -1) // POLLERR needs no asking.
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// withDescriptor is for a file with deadlines, which its method Fd would turn off.
func withDescriptor(f *os.File, use func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	err = raw.Control(func(fd uintptr) { useErr = use(int(fd)) })
	return errors.Join(err, useErr)
}

// closeAll passes over a file that is nil or closed.
func closeAll(files ...*os.File) {
	for _, f := range files {
		f.Close()
	}
}
