package inproc

import (
	"context"
	"io"
	"net"
	"sync"
	"syscall"
)

// socketBuffer is how many bytes wait in each direction before a write blocks.
const socketBuffer = 32 << 10

// A socket is a guarded Unix socket pair in memory. Unlike a real one, it blocks in
// a way that testing/synctest can see.
type socket struct {
	mu      sync.Mutex
	changed sync.Cond
	ends    [2]endState
}

type endState struct {
	in           []byte
	inShut       bool // nothing more will be added to in
	closed       bool
	closedBroken bool // the other end gets ECONNRESET
	received     []byte
}

// An End is one end of a socket. The daemon's is a relay.Socket.
type End struct {
	socket     *socket
	own, other *endState
}

// Pipe returns the two ends of a new socket.
func Pipe() (daemon, program *End) {
	s := new(socket)
	s.changed.L = &s.mu
	return &End{s, &s.ends[0], &s.ends[1]}, &End{s, &s.ends[1], &s.ends[0]}
}

// when waits until ready is true, and then makes a change. Both run under the lock.
func (e *End) when(ready func() bool, change func()) {
	e.socket.mu.Lock()
	defer e.socket.mu.Unlock()
	for !ready() {
		e.socket.changed.Wait()
	}
	change()
	e.socket.changed.Broadcast()
}

func (e *End) now(change func()) { e.when(func() bool { return true }, change) }

func (e *End) Read(b []byte) (n int, err error) {
	e.when(func() bool { return len(e.own.in) > 0 || e.own.inShut }, func() {
		switch {
		case e.own.closed:
			err = net.ErrClosed
		case len(e.own.in) > 0:
			n = copy(b, e.own.in)
			e.own.in = e.own.in[n:]
		case e.other.closedBroken:
			err = syscall.ECONNRESET
		default:
			err = io.EOF
		}
	})
	return n, err
}

func (e *End) Write(b []byte) (n int, err error) {
	for n < len(b) && err == nil {
		e.when(func() bool { return len(e.other.in) < socketBuffer || e.other.inShut }, func() {
			switch {
			case e.own.closed:
				err = net.ErrClosed
			case e.other.inShut:
				err = syscall.EPIPE
			default:
				part := b[n:min(len(b), n+socketBuffer-len(e.other.in))]
				e.other.in, e.other.received = append(e.other.in, part...), append(e.other.received, part...)
				n += len(part)
			}
		})
	}
	return n, err
}

// Received returns all that was ever put in this end's buffer, read or not.
func (e *End) Received() (all []byte) {
	e.now(func() { all = e.own.received })
	return all
}

// CloseRead makes the other end's writes fail.
func (e *End) CloseRead() error {
	e.now(func() { e.own.inShut = true })
	return nil
}

// CloseWrite gives the other end its end of file.
func (e *End) CloseWrite() error {
	e.now(func() { e.other.inShut = true })
	return nil
}

// Finish closes this end cleanly.
func (e *End) Finish() error { return e.close(false) }

// Close closes this end as a killed process would.
func (e *End) Close() error { return e.close(true) }

// Abort is Close, by its name in package socket.
func (e *End) Abort() error { return e.Close() }

func (e *End) close(broken bool) error {
	e.now(func() {
		if !e.own.closed {
			e.own.closed, e.own.closedBroken, e.own.inShut, e.other.inShut = true, broken, true, true
		}
	})
	return nil
}

// AwaitHangUp waits until neither direction is open, and reports false if ctx ended
// or this end was closed first.
func (e *End) AwaitHangUp(ctx context.Context) (hungUp bool) {
	defer context.AfterFunc(ctx, func() { e.now(func() {}) })()
	bothShut := func() bool { return e.own.inShut && e.other.inShut }
	e.when(func() bool { return bothShut() || ctx.Err() != nil }, func() { hungUp = bothShut() && !e.own.closed })
	return hungUp
}

// AwaitFinish waits until the other end is closed, and returns nil if that was clean.
func (e *End) AwaitFinish() (err error) {
	e.when(func() bool { return e.other.closed || e.own.closed }, func() {
		switch {
		case e.own.closed:
			err = net.ErrClosed
		case e.other.closedBroken:
			err = syscall.ECONNRESET
		}
	})
	return err
}
