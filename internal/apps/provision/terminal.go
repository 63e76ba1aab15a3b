package provision

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

func onTerminal() bool { return term.IsTerminal(int(os.Stdin.Fd())) }

var errNoAnswer = errors.New("no answer was given")

// ask reads one line from standard input. If it is secret, a terminal does not echo it.
func ask(ctx context.Context, question string, secret bool) (string, error) {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP) // The echo must come back.
	defer stop()
	if secret {
		restore, err := hideTyping()
		if err != nil {
			return "", err
		}
		defer restore()
	}
	fmt.Fprint(os.Stderr, question, " ")
	answered := make(chan string, 1)
	go func() {
		line, _ := input.ReadString('\n') // What has come before the end of the input counts.
		answered <- line
	}()
	select {
	case line := <-answered:
		if line == "" {
			return "", errNoAnswer
		}
		return strings.TrimRight(line, "\r\n"), nil
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}

var input = bufio.NewReader(os.Stdin)

// hideTyping leaves the editing of the line to the terminal, so that a tab or an emoji arrives as it is.
func hideTyping() (restore func(), _ error) {
	fd := int(os.Stdin.Fd())
	before, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return nil, err
	}
	hidden := *before
	hidden.Lflag = hidden.Lflag&^unix.ECHO | unix.ECHONL
	return func() { _ = unix.IoctlSetTermios(fd, unix.TCSETS, before) }, unix.IoctlSetTermios(fd, unix.TCSETS, &hidden)
}

// askUntilValid asks again for as long as take refuses the answer.
func askUntilValid(ctx context.Context, question string, secret bool, take func(string) error) error {
	for {
		answer, err := ask(ctx, question, secret)
		if err != nil {
			return err
		}
		if err = take(answer); err == nil {
			return nil
		}
		say(err.Error())
	}
}
