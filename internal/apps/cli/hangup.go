package cli

import (
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/socket"
)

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

// A watchedInput closes ended when it is read at its end of file.
type watchedInput struct {
	in    io.Reader
	ended chan struct{}
}

func (w *watchedInput) Read(b []byte) (int, error) {
	n, err := w.in.Read(b)
	if errors.Is(err, io.EOF) {
		close(w.ended)
	}
	return n, err
}
