package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/apps/files"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A result is what --json prints for a command that waits for a peer. docs/scripts.md describes it.
type result struct {
	OK       bool     `json:"ok"`
	Peer     string   `json:"peer,omitempty"`
	Label    string   `json:"label,omitempty"`
	Paired   bool     `json:"paired"`
	First    *bool    `json:"first,omitempty"`
	Paths    []string `json:"paths,omitempty"`
	Warnings []string `json:"warnings,omitempty"`

	Code      fault.Code `json:"code,omitempty"`
	Message   string     `json:"message,omitempty"`
	RetrySafe *bool      `json:"retry_safe,omitempty"`
}

// The codes that only the command has.
const (
	codeNoDaemon      fault.Code = "no-daemon"
	codeBroken        fault.Code = "broken"
	codeProgramFailed fault.Code = "program-failed"
)

// An outcome collects a result while a command runs.
type outcome struct {
	began, toStderr bool

	mu     sync.Mutex
	result result
	unsafe bool // running the command again could do something twice
}

func (o *outcome) update(change func(*result)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	change(&o.result)
}

func (o *outcome) setPeer(p socket.Peer) {
	o.update(func(r *result) { r.Peer, r.Label, r.Paired = p.ID, p.Label, p.Paired })
}

func (o *outcome) addPath(path string) { o.update(func(r *result) { r.Paths = append(r.Paths, path) }) }

func (o *outcome) setRetrySafe(safe bool) { o.update(func(*result) { o.unsafe = !safe }) }

// print ends the outcome with an error, or nil.
func (o *outcome) print(err error) {
	o.update(func(r *result) {
		if r.OK = err == nil; !r.OK {
			r.Code, r.Message, r.RetrySafe = codeOf(err), plainError(err), new(!o.unsafe)
		}
		eraseBar()
		_ = json.NewEncoder(map[bool]io.Writer{true: os.Stderr, false: os.Stdout}[o.toStderr]).Encode(r) // The exit status remains.
	})
}

// conclude reports how a command ended.
func (a *app) conclude(cmd *cobra.Command, err error) {
	if cmd.Flags().Lookup("max-time") != nil && (a.outcome.began && a.json || !a.outcome.began && err != nil && asksForJSON()) {
		if !a.outcome.began {
			a.outcome.toStderr, err = writesData(cmd), badUsage(err)
		}
		if a.outcome.print(err); a.outcome.toStderr {
			return
		}
	}
	if _, interrupted := errors.AsType[interruption](err); err != nil && !interrupted {
		printError(err)
	}
}

// asksForJSON looks at a command line that may not have been parsed to its end.
func asksForJSON() bool {
	flags := os.Args[1:]
	if end := slices.Index(flags, "--"); end >= 0 {
		flags = flags[:end]
	}
	return slices.Contains(flags, "--json") || slices.Contains(flags, "--json=true")
}

// A usageError is a mistake on the command line or in a local file, found before any wait.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func badUsage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// daemonsCode returns the code with which the daemon refused a request, or "".
func daemonsCode(err error) fault.Code {
	if refusal, ok := errors.AsType[*socket.Error](err); ok {
		return fault.Code(refusal.Code)
	}
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return f.Code
	}
	return ""
}

func hasCode(err error, code fault.Code) bool { return daemonsCode(err) == code }

func codeOf(err error) fault.Code {
	switch {
	case daemonsCode(err) != "":
		return daemonsCode(err)
	case errors.As(err, new(interruption)):
		return fault.Cancelled
	case errors.As(err, new(usageError)):
		return fault.BadRequest
	case errors.Is(err, control.ErrNoDaemon):
		return codeNoDaemon
	case errors.Is(err, files.ErrProgramFailed):
		return codeProgramFailed
	case errors.Is(err, files.ErrRefused):
		return fault.Refused
	case errors.Is(err, syscall.ECONNRESET):
		return codeBroken
	}
	return fault.Failed
}

// plainError returns an error's message without its code, and without the names of system calls.
func plainError(err error) string {
	message := err.Error()
	if refusal, ok := errors.AsType[*socket.Error](err); ok {
		message = strings.Replace(message, refusal.Error(), refusal.Message, 1)
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		inner, _ := strings.CutPrefix(op.Err.Error(), op.Op+": ")
		if call, ok := errors.AsType[*os.SyscallError](op.Err); ok {
			inner = call.Err.Error()
		}
		if op.Net != "nfcsec" && op.Addr != nil {
			inner = fmt.Sprintf("%v: %s", op.Addr, inner)
		}
		message = strings.Replace(message, op.Error(), inner, 1)
	}
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		name := cmp.Or(map[string]string{"/dev/stdin": "standard input", "/dev/stdout": "standard output"}[file.Path], strconv.Quote(file.Path))
		if message == file.Error() {
			name = fmt.Sprintf("cannot %s %s", file.Op, name)
		}
		message = strings.Replace(message, file.Error(), fmt.Sprintf("%s: %v", name, file.Err), 1)
	}
	if advice, _ := errors.AsType[fault.Advice](err); advice != "" && !errors.As(err, new(reworded)) {
		message += "; " + string(advice)
	}
	return message
}

// describeError returns what a person is told of an error.
func describeError(err error) string {
	if code := daemonsCode(err); code != "" {
		return fmt.Sprintf("%s (%s)", plainError(err), code)
	}
	return plainError(err)
}

// warn tells the user of something that did not fail the command, even with --quiet.
func (a *app) warn(message string) {
	a.outcome.update(func(r *result) { r.Warnings = append(r.Warnings, message) })
	printMessage(message)
}
