// Package relay copies bytes between a program's socket and a stream, and passes on
// how each direction ends.
package relay

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/session"
)

const copyBuffer = 4 << 10

var (
	errProgramClosed = errors.New("the program closed the channel")
	errProgramDied   = errors.New("the program ended without closing the channel")
)

// A Socket is the daemon's end of a program's connection. Package guarded has the
// real one, and describes the methods.
type Socket interface {
	io.ReadWriter
	CloseRead() error
	CloseWrite() error
	AwaitHangUp(context.Context) bool

	// Finish gives the program a clean end, and Close gives it ECONNRESET.
	Finish() error
	Close() error
}

// Run copies both ways until both directions have ended, or ctx has, and closes the
// socket. It returns nil, and closes cleanly, only if the stream finished.
//
// With guard, the program keeps a byte unread until it closes, so that its death
// can be told from a close and passed on as a reset.
func Run(ctx context.Context, st *session.Stream, socket Socket, guard bool) error {
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	// A program that is blocked in a write must hear of a break too.
	defer context.AfterFunc(st.Writable(), func() { _ = socket.CloseRead() })()

	delivering, stopDelivering := context.WithCancelCause(ctx)
	defer stopDelivering(nil)
	sent := make(chan error, 1)
	go func() {
		err := send(ctx, st, socket, guard)
		if socket.AwaitHangUp(delivering) {
			stopDelivering(errProgramClosed)
		}
		sent <- cmp.Or(err, st.Flush(ctx))
	}()
	deliverErr := deliver(delivering, st, socket)
	stopDelivering(nil)
	if err := cmp.Or(<-sent, deliverErr); err != nil {
		socket.Close()
		return cmp.Or(context.Cause(ctx), err)
	}
	_ = socket.Finish()
	return nil
}

// send moves the program's bytes to the peer. After a break it goes on reading,
// because nothing else wakes a program that waits for room in the socket.
func send(ctx context.Context, st *session.Stream, socket Socket, guard bool) error {
	buf := make([]byte, copyBuffer)
	var broken error
	for {
		n, err := socket.Read(buf)
		if n > 0 && broken == nil {
			_, broken = st.Write(buf[:n])
		}
		switch {
		case err == nil:
			continue
		case broken != nil:
			return broken
		case errors.Is(err, net.ErrClosed): // The daemon closed it, and ctx will say why.
			<-ctx.Done()
			return context.Cause(ctx)
		// Without a guard, ECONNRESET says only that the program left something unread.
		case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET) && !guard:
			st.CloseWrite()
			return nil
		}
		st.Reset(session.ProgramDied)
		return errProgramDied
	}
}

// deliver moves the peer's bytes to the program.
func deliver(ctx context.Context, st *session.Stream, socket Socket) error {
	err := st.CopyTo(ctx, socket)
	switch {
	case err == nil:
		return socket.CloseWrite()
	case errors.Is(err, errProgramClosed), errors.Is(err, syscall.EPIPE), errors.Is(err, syscall.ECONNRESET):
		st.CloseRead()
		return nil
	}
	return err
}
