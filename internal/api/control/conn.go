package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/memsock"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
)

// A Conn is a program's connection to the daemon, or to a device in its own process. Package guarded
// describes the methods.
type Conn interface {
	bareConn
	ReadLine(limit int) (string, error)
	ShutDown()
	AwaitFinish() error
	Unsent() int
}

// A bareConn is a *net.UnixConn or a *memsock.Conn from which nothing has been read.
type bareConn interface {
	net.Conn
	CloseWrite() error
}

// ErrNoDaemon matches the error of a request that did not reach the daemon.
var ErrNoDaemon = errors.New("cannot reach the daemon")

func dial(ctx context.Context, path string) (bareConn, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if !memsock.IsPath(path) {
		return dialDaemon(ctx, path)
	}
	conn, err := memsock.Dial(path)
	if err != nil {
		return nil, fmt.Errorf("the device has been closed%.0w", ErrNoDaemon)
	}
	return conn, nil
}

func dialDaemon(ctx context.Context, path string) (bareConn, error) {
	if runtime.GOOS != "linux" {
		return nil, fmt.Errorf("nfcsecd runs only on Linux: %w", errors.ErrUnsupported)
	}
	conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: path})
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case errors.Is(err, os.ErrPermission):
		return nil, unreachable(path, err, "run as root or join the group nfcsec")
	case err != nil:
		return nil, unreachable(path, err, "start nfcsecd, or name its socket with --socket or NFCSEC_SOCKET")
	}
	return conn, nil
}

func unreachable(path string, err error, cure fault.Advice) error {
	errno, _ := errors.AsType[syscall.Errno](err)
	why := errno.Error()
	if errno == syscall.EINVAL || errno == 0 {
		why = "that is too long for the path of a socket"
	}
	return fmt.Errorf("%w at %q: %s%.0w%.0w", ErrNoDaemon, path, why, cure, err)
}

// guard makes the program's death visible to the daemon. It closes conn on failure.
func guard(conn bareConn) (Conn, error) {
	unix, isUnix := conn.(*net.UnixConn)
	if !isUnix {
		return conn.(*memsock.Conn), nil
	}
	guardedConn, err := guarded.New(unix)
	if err != nil {
		return nil, err
	}
	return guardedConn, nil
}
