package memsock

import (
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
)

const network = "in-process"

var (
	listeners sync.Map // of each open Listener, by its path
	made      atomic.Uint64
)

// A Listener takes connections from this process.
type Listener struct {
	path    string
	arrived chan *Conn
	closed  chan struct{}
}

// Listen returns a listener whose path no other in this process ever has.
func Listen() *Listener {
	l := &Listener{path: fmt.Sprint(network, ":", made.Add(1)), arrived: make(chan *Conn), closed: make(chan struct{})}
	listeners.Store(l.path, l)
	return l
}

// Path is what Dial takes.
func (l *Listener) Path() string { return l.path }

// IsPath reports whether a path has the form that a Listener's has.
func IsPath(path string) bool { return strings.HasPrefix(path, network+":") }

// Accept waits for a connection. After Close it returns net.ErrClosed.
func (l *Listener) Accept() (*Conn, error) {
	select {
	case conn := <-l.arrived:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close leaves the accepted connections open. Calling it again does nothing.
func (l *Listener) Close() {
	_, wasOpen := listeners.LoadAndDelete(l.path)
	if wasOpen {
		close(l.closed)
	}
}

// Dial returns net.ErrClosed if no listener has the path.
func Dial(path string) (*Conn, error) {
	found, isOpen := listeners.Load(path)
	if !isOpen {
		return nil, net.ErrClosed
	}
	l := found.(*Listener)
	ours, theirs := Pair()
	select {
	case l.arrived <- theirs:
		return ours, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}
