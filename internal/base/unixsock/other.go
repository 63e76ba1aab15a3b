//go:build !linux

package unixsock

import (
	"errors"
	"fmt"
	"net"
	"os"
)

// ReceivedFile finds none on this system. It is here so that clients compile.
func ReceivedFile([]byte) *os.File { return nil }

// Listen is not supported.
func Listen(_, path string) (*net.UnixListener, error) {
	return nil, fmt.Errorf("the Unix socket %q needs Linux%.0w", path, errors.ErrUnsupported)
}
