//go:build linux

// Package unixsock opens Unix sockets with the care that a daemon needs.
package unixsock

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxPath is the room in sockaddr_un, less the terminating zero.
const maxPath = len(unix.RawSockaddrUnix{}.Path) - 1

// Listen listens on path, where network is "unix" or "unixpacket". It replaces
// a socket that a dead process left, and nothing else. The socket starts with
// mode 0600, whatever the umask allows.
func Listen(network, path string) (*net.UnixListener, error) {
	if path == "" || len(path) > maxPath {
		return nil, fmt.Errorf("the socket path %q must have 1 to %d bytes", path, maxPath)
	}
	addr := &net.UnixAddr{Net: network, Name: path}
	l, err := listenPrivate(addr)
	if !errors.Is(err, unix.EADDRINUSE) {
		return l, err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("%q exists and is not a socket; choose another path", path)
	}
	conn, err := net.DialUnix(network, nil, addr)
	if err == nil {
		conn.Close()
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return nil, fmt.Errorf("another program is listening on %q; stop it or choose another path", path)
	}
	if err := os.Remove(path); err != nil {
		return nil, err
	}
	return listenPrivate(addr)
}

// listenPrivate sets the mode before binding, so that there is no moment at
// which another user could connect.
func listenPrivate(addr *net.UnixAddr) (*net.UnixListener, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	l, err := config.Listen(context.Background(), addr.Net, addr.Name)
	if err != nil {
		return nil, err
	}
	return l.(*net.UnixListener), nil
}
