// Package control makes requests on the daemon's socket, for the public client
// and for the nfcsec command.
package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
)

// DefaultPath is where the daemon listens unless told otherwise.
const DefaultPath = "/run/nfcsec/nfcsec.sock"

// Group is the group whose members may use the socket and its channels.
const Group = "nfcsec"

// Path returns path, or else $NFCSEC_SOCKET, or else DefaultPath.
func Path(path string) string { return cmp.Or(path, os.Getenv("NFCSEC_SOCKET"), DefaultPath) }

// ErrNoDaemon matches the error of a request that did not reach the daemon.
var ErrNoDaemon = errors.New("cannot reach the daemon")

func unreachable(path string, err error, cure fault.Advice) error {
	errno, _ := errors.AsType[syscall.Errno](err)
	why := errno.Error()
	if errno == syscall.EINVAL || errno == 0 {
		why = "that is too long for the path of a socket"
	}
	return fmt.Errorf("%w at %q: %s%.0w%.0w", ErrNoDaemon, path, why, cure, err)
}

// errStopped is for a daemon that went away in the middle of an answer.
var errStopped = fmt.Errorf("the daemon stopped before it answered%.0w", syscall.ECONNRESET)

// explainJSON words the failure to read a line of JSON.
func explainJSON(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET):
		return errStopped
	}
	return errors.New("the daemon's answer is not the JSON that was expected; is this nfcsecd's socket?")
}

// Send connects to the daemon and sends r.
func Send(ctx context.Context, path string, r line.Request) (*net.UnixConn, error) {
	if runtime.GOOS != "linux" {
		return nil, fmt.Errorf("nfcsecd runs only on Linux: %w", errors.ErrUnsupported)
	}
	if err := r.Check(); err != nil {
		return nil, err
	}
	path = Path(path)
	conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: path})
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case errors.Is(err, os.ErrPermission):
		return nil, unreachable(path, err, "run as root or join the group nfcsec")
	case err != nil:
		return nil, unreachable(path, err, "start nfcsecd, or name its socket with --socket or NFCSEC_SOCKET")
	}
	_, err = io.WriteString(conn, r.String()+r.Early)
	if err == nil && r.EarlyIsAll {
		err = conn.CloseWrite()
	}
	// A daemon that refuses us may have closed already; its reply says why.
	if err != nil && !errors.Is(err, syscall.EPIPE) {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// Do sends r and waits for its OK. What follows that line is left unread.
func Do(ctx context.Context, path string, r line.Request) (*guarded.Conn, map[string]string, error) {
	unix, err := Send(ctx, path, r)
	if err != nil {
		return nil, nil, err
	}
	conn, err := guarded.New(unix)
	if err != nil {
		return nil, nil, err
	}
	fields, err := Reply(ctx, conn, func() (string, error) { return conn.ReadLine(line.MaxLen) })
	if err != nil {
		return nil, nil, err
	}
	return conn, fields, nil
}

// Ask is Do for a request that has nothing after its OK.
func Ask(ctx context.Context, path string, r line.Request) (map[string]string, error) {
	conn, fields, err := Do(ctx, path, r)
	if err == nil {
		conn.Close()
	}
	return fields, err
}

// Reply parses the line that read returns. On failure, or if ctx ends first, it
// closes conn.
func Reply(ctx context.Context, conn io.Closer, read func() (string, error)) (fields map[string]string, err error) {
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	s, err := read()
	switch {
	case !stop():
		return nil, context.Cause(ctx)
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET):
		err = errStopped
	case err == nil:
		fields, err = line.ParseReply(s)
	}
	if err != nil {
		conn.Close()
	}
	return fields, err
}

// AwaitStatus returns the first status, from now on, of which done is true.
func AwaitStatus(ctx context.Context, path string, done func(report.Status) bool) (report.Status, error) {
	conn, _, err := Do(ctx, path, line.Request{Verb: line.Status, Watch: true})
	if err != nil {
		return report.Status{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var last report.Status
	for decoder := json.NewDecoder(conn); ; {
		var status report.Status
		if err := decoder.Decode(&status); err != nil {
			return last, explainJSON(ctx, err)
		}
		if last = status; done(status) {
			return status, nil
		}
	}
}

// Status returns the daemon's status.
func Status(ctx context.Context, path string) (report.Status, error) {
	return AwaitStatus(ctx, path, func(report.Status) bool { return true })
}

// List is Do for a request that has a list in JSON after its OK.
func List[T report.Pairing | report.Fleet](ctx context.Context, path string, r line.Request) (list []T, err error) {
	conn, _, err := Do(ctx, path, r)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	err = json.NewDecoder(conn).Decode(&list)
	return list, explainJSON(ctx, err)
}
