//go:build !linux

package guarded

import (
	"errors"
	"net"
	"os"
)

// A Conn is never made on this system. It is here so that clients compile.
type Conn struct{ methods }

type methods interface {
	net.Conn
	ReadLine(limit int) (string, error)
	CloseWrite() error
	Finish() error
	ShutDown()
	AwaitFinish() error
	Unsent() int
}

// New is not supported.
func New(*net.UnixConn) (*Conn, error) { return nil, errors.ErrUnsupported }

// FromFile is not supported.
func FromFile(*os.File) (*Conn, error) { return nil, errors.ErrUnsupported }
