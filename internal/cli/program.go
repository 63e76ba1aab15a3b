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
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/text"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// The program of receive --exec is sent SIGTERM after programLimit, and is killed
	// programGrace later. What it leaves running may hold its output open for that long too.
	programLimit = 10 * time.Minute
	programGrace = time.Second

	// maxErrorLine is how much of its last line of errors the sender is shown.
	maxErrorLine = 400
)

var errProgramSlow = fmt.Errorf("it ran for over %v", programLimit)

// findProgram checks, before anyone taps, that there is a program to run.
func findProgram(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("cannot run %q: %w; give --exec the path of a program, with no arguments", name, errors.Unwrap(err))
	}
	return path, nil
}

// runProgram runs the program of receive --exec. Both its outputs go to standard error,
// since standard output lists the stored files.
func runProgram(ctx context.Context, program string, paths []string, peer socket.Peer) error {
	ctx, cancel := context.WithTimeoutCause(ctx, programLimit, errProgramSlow)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, paths...)
	cmd.Env = append(os.Environ(), "NFCSEC_PEER="+peer.ID, "NFCSEC_PEER_LABEL="+peer.Label)
	var last lastLine
	cmd.Stdout, cmd.Stderr = os.Stderr, io.MultiWriter(&last, os.Stderr)
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, programGrace
	eraseBar()
	err := cmd.Run()
	switch reason := last.String(); {
	case err == nil, errors.Is(err, exec.ErrWaitDelay):
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("%s was stopped: %w", filepath.Base(program), context.Cause(ctx))
	case reason != "":
		return fmt.Errorf("%s failed: %s", filepath.Base(program), reason)
	}
	return fmt.Errorf("%s failed, and did not say why (%w)", filepath.Base(program), err)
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

// colours matches the escape sequences that programs colour their errors with.
var colours = regexp.MustCompile(`\x1b\[[0-9;]*[mK]`)

// String returns the line as plain text.
func (l *lastLine) String() string {
	line := cmp.Or(strings.TrimSpace(string(l.current)), string(l.finished))
	return text.Clean(strings.Join(strings.Fields(colours.ReplaceAllString(line, "")), " "), maxErrorLine)
}
