//go:build linux || darwin

package prompt

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// OpenTerminal opens the user's terminal, whatever standard input and output are.
func OpenTerminal() (*os.File, error) { return os.OpenFile("/dev/tty", os.O_RDWR, 0) }

// OutputOf returns where to write a question that is answered on a terminal from OpenTerminal.
func OutputOf(terminal *os.File) io.Writer { return terminal }

func hideTyping(terminal *os.File, _ io.Writer) (restore func(), _ error) {
	fd := int(terminal.Fd())
	before, err := unix.IoctlGetTermios(fd, getTermios)
	if err != nil {
		return nil, err
	}
	hidden := *before
	hidden.Lflag = hidden.Lflag&^unix.ECHO | unix.ECHONL
	restore = func() { _ = unix.IoctlSetTermios(fd, setTermios, before) }
	return restore, unix.IoctlSetTermios(fd, setTermios, &hidden)
}
