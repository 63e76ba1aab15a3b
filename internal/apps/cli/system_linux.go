package cli

import (
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/socket"
)

const eraseLine = "\r\x1b[K"

func dieBy(s syscall.Signal) {
	signal.Reset(s)
	_ = syscall.Kill(os.Getpid(), s)
	time.Sleep(time.Second) // Another thread may be the one to take the signal.
}

// closeIfHungUpOn follows a SIGHUP. ssh ends a good session by closing both pipes of its
// ProxyCommand and then sending that signal, so only then is the channel finished cleanly.
func closeIfHungUpOn(conn *socket.Conn, inputEnded <-chan struct{}) {
	const limit = time.Second // for the last of the input to be passed on
	ends := []unix.PollFd{{Fd: int32(syscall.Stdin)}, {Fd: int32(syscall.Stdout)}}
	if _, _ = unix.Poll(ends, 0); ends[0].Revents == 0 || ends[1].Revents == 0 || !isPipeOrSocket(os.Stdin) {
		return
	}
	select {
	case <-inputEnded:
		closeWithoutWaiting(conn)
	case <-time.After(limit):
	}
}

func isPipeOrSocket(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && info.Mode()&(os.ModeNamedPipe|os.ModeSocket) != 0
}

func isEmpty(in *os.File) bool {
	info, err := in.Stat()
	if err != nil {
		return false
	}
	null, err := os.Stat(os.DevNull)
	return err == nil && os.SameFile(info, null)
}

func peekPipe(pipe *os.File) socket.Early {
	in := int(pipe.Fd())
	var spare [2]int
	if unix.Pipe2(spare[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		return socket.Early{}
	}
	defer unix.Close(spare[0])
	defer unix.Close(spare[1])
	state := []unix.PollFd{{Fd: int32(in)}} // Look first: with no writer left, the copy is of all that will come.
	_, _ = unix.Poll(state, 0)
	if _, err := unix.Tee(in, spare[1], socket.MaxEarly, unix.SPLICE_F_NONBLOCK); err != nil {
		return socket.Early{}
	}
	buf := make([]byte, socket.MaxEarly)
	n, _ := unix.Read(spare[0], buf)
	n = max(n, 0)
	queued, err := unix.IoctlGetInt(in, unix.TIOCINQ)
	return socket.Early{Data: buf[:n], Last: state[0].Revents&unix.POLLHUP != 0 && err == nil && queued == n}
}
