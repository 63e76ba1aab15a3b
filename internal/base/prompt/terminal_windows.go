package prompt

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/windows"
)

// OpenTerminal opens the user's terminal, whatever standard input and output are.
func OpenTerminal() (*os.File, error) { return os.OpenFile("CONIN$", os.O_RDWR, 0) }

// OutputOf returns where to write a question that is answered on a terminal from OpenTerminal.
func OutputOf(*os.File) io.Writer { return os.Stderr }

func hideTyping(terminal *os.File, out io.Writer) (restore func(), _ error) {
	console := windows.Handle(terminal.Fd())
	var before uint32
	if err := windows.GetConsoleMode(console, &before); err != nil {
		return nil, err
	}
	restore = func() {
		_ = windows.SetConsoleMode(console, before)
		fmt.Fprintln(out) // The console has not shown the end of the line either.
	}
	return restore, windows.SetConsoleMode(console, before&^windows.ENABLE_ECHO_INPUT)
}
