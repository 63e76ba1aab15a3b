package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/apps/call"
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
	Output   string   `json:"output,omitempty"`

	Started    bool   `json:"started,omitempty"`
	ExitStatus *int   `json:"exit_status,omitempty"`
	Stderr     string `json:"stderr,omitempty"`

	Code      fault.Code `json:"code,omitempty"`
	Message   string     `json:"message,omitempty"`
	RetrySafe *bool      `json:"retry_safe,omitempty"`
}

// The codes that only the command has.
const (
	codeNoDaemon fault.Code = "no-daemon"
	codeBroken   fault.Code = "broken"
)

// An outcome collects a result while a command runs.
type outcome struct {
	parsed   bool // the command waits for a peer, and its command line is in order
	toStderr bool

	// started says that the command may have made a request. From then on it has something to clear
	// up, and a retry is unsafe unless the command shows otherwise.
	started atomic.Bool

	mu        sync.Mutex
	result    result
	shownSafe bool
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

func (o *outcome) setRetrySafe(safe bool) { o.update(func(*result) { o.shownSafe = safe }) }

// print ends the outcome with an error, or nil.
func (o *outcome) print(err error) {
	o.update(func(r *result) {
		r.OK = err == nil
		if !r.OK {
			r.Code = codeOf(err)
			r.Message = plainError(err)
			r.RetrySafe = new(o.shownSafe || !o.started.Load())
		}
		out := os.Stdout
		if o.toStderr {
			out = os.Stderr
		}
		eraseBar()
		_ = json.NewEncoder(out).Encode(r) // The exit status remains.
	})
}

// conclude reports how a command ended.
func (a *app) conclude(cmd *cobra.Command, err error) {
	printsResult := a.json && (a.outcome.parsed || isInterruption(err))
	if waitsForPeer(cmd) && !a.outcome.parsed && err != nil && asksForJSON() {
		printsResult = true
		a.outcome.toStderr = writesData(cmd)
		err = badUsage(err)
	}
	if printsResult {
		a.outcome.print(err)
		if a.outcome.toStderr {
			return
		}
	}
	_, onlySignal := err.(interruption) //nolint:errorlint // An error round the signal has a warning to give.
	onlyStatus := errors.As(err, new(programStatus))
	if err != nil && !onlySignal && !onlyStatus {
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

// faultOf returns the fault with which the daemon refused a request, or nil.
func faultOf(err error) *fault.Error {
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return f
	}
	if refusal, ok := errors.AsType[*socket.Error](err); ok {
		advice, _ := errors.AsType[fault.Advice](refusal)
		return fault.New(fault.Code(refusal.Code), refusal.Message).Advise(advice)
	}
	return nil
}

// daemonsCode returns the code of that fault, or "".
func daemonsCode(err error) fault.Code {
	if f := faultOf(err); f != nil {
		return f.Code
	}
	return ""
}

func hasCode(err error, code fault.Code) bool { return daemonsCode(err) == code }

func codeOf(err error) fault.Code {
	switch {
	case daemonsCode(err) != "":
		return daemonsCode(err)
	case isInterruption(err):
		return fault.Cancelled
	case errors.As(err, new(usageError)):
		return fault.BadRequest
	case errors.Is(err, control.ErrNoDaemon):
		return codeNoDaemon
	case errors.Is(err, files.ErrProgramFailed), errors.As(err, new(programStatus)):
		return call.ProgramFailed
	case errors.Is(err, files.ErrRefused):
		return fault.Refused
	case errors.Is(err, syscall.ECONNRESET):
		return codeBroken
	}
	return fault.Failed
}

// A reworded error keeps the code and the kind of another. Its message is whole, with any advice.
type reworded struct {
	error
	message string
}

func (e reworded) Error() string { return e.message }
func (e reworded) Unwrap() error { return e.error }

// reword returns err with its plain words in place of format's one %s.
func reword(format string, err error) error {
	return reworded{err, fmt.Sprintf(format, plainWords(err))}
}

// withOutlook adds to err what the peer may have done, if there is anything to say.
func withOutlook(err error, outlook string) error {
	if outlook == "" {
		return err
	}
	return reworded{err, plainError(err) + "; " + outlook}
}

// plainError returns an error's message with its advice, and without its code or the names of system calls.
func plainError(err error) string {
	message := plainWords(err)
	if file, ok := err.(*fs.PathError); ok { //nolint:errorlint // An error round it says what was being done.
		message = fmt.Sprintf("cannot %s %s", file.Op, message)
	}
	advice, _ := errors.AsType[fault.Advice](err)
	if advice != "" && !errors.As(err, new(reworded)) {
		message += "; " + string(advice)
	}
	return message
}

func plainWords(err error) string {
	switch e := err.(type) { //nolint:errorlint // Only the outermost error's words are the whole message.
	case *socket.Error:
		return e.Message
	case usageError:
		return plainWords(e.error)
	case *os.SyscallError:
		return plainWords(e.Err)
	case *net.OpError:
		if e.Net == "nfcsec" || e.Addr == nil {
			return plainWords(e.Err)
		}
		return fmt.Sprintf("%v: %s", e.Addr, plainWords(e.Err))
	case *fs.PathError:
		name := cmp.Or(streamNames[e.Path], strconv.Quote(e.Path))
		return fmt.Sprintf("%s: %s", name, plainWords(e.Err))
	}
	return err.Error()
}

var streamNames = map[string]string{"/dev/stdin": "standard input", "/dev/stdout": "standard output"}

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
