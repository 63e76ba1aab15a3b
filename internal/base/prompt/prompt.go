// Package prompt asks a user for one line.
package prompt

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
)

const maxLine = 64 << 10

// Line writes a question to out, and returns the next line of in. It may read beyond that line,
// unless in is a terminal.
func Line(ctx context.Context, in io.Reader, out io.Writer, question string) (string, error) {
	fmt.Fprint(out, question)
	answered := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(io.LimitReader(in, maxLine)).ReadString('\n') // A last line needs no line end.
		answered <- line
	}()
	select {
	case line := <-answered:
		if line == "" {
			return "", errors.New("no answer was given")
		}
		return strings.TrimRight(line, "\r\n"), nil
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}

// Hidden is Line with no echo. The terminal edits the line, so a tab or an emoji arrives as it is.
func Hidden(ctx context.Context, terminal *os.File, out io.Writer, question string) (string, error) {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP) // The echo must come back.
	defer stop()
	restore, err := hideTyping(terminal, out)
	if err != nil {
		return "", err
	}
	defer restore()
	return Line(ctx, terminal, out, question)
}
