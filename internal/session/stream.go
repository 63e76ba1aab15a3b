package session

import (
	"context"
	"errors"
	"io"
	"sync"
)

// SendBuffer is the most that Write holds for the link.
const SendBuffer = 4 << 10

var (
	// ErrPeerClosed reports bytes that the peer's program will never read.
	ErrPeerClosed = errors.New("the peer closed the channel before it had read everything")

	errClosed = errors.New("the channel is closed")
)

// A Stream is a byte stream each way. One goroutine may read while another
// writes; the other methods may be called at any time.
type Stream struct {
	carrier Carrier
	name    string
	local   bool   // this side opened it
	react   func() // tells the carrier of a change, with the lock held

	// outCtx ends, with the cause, when what is written can no longer arrive.
	outCtx  context.Context
	failOut context.CancelCauseFunc

	// The carrier's lock guards the rest.
	changed  sync.Cond
	accepted bool
	pinned   bool  // see Session.KeepOn
	sealed   bool  // its opener needed a pair key from the start
	over     bool  // it has broken or finished, and the carrier has dropped it
	err      error // why it broke

	in          []byte
	read        uint64 // bytes read in all
	finReceived bool
	stopped     bool // the program reads no more, so what comes is dropped

	out          []byte
	written      uint64 // bytes written in all
	acknowledged uint64 // those that the peer's daemon has
	delivered    uint64 // those that it is known to have handed to a program
	closing      bool   // the end follows out
	finConfirmed bool   // the end has got as far as the carrier can confirm
	peerStopped  bool
}

func newStream(c Carrier, lock sync.Locker, name string, local bool, react func()) *Stream {
	st := &Stream{carrier: c, name: name, local: local, react: react}
	st.changed.L = lock
	st.outCtx, st.failOut = context.WithCancelCause(context.Background())
	return st
}

// Name is the service that the stream was opened to. If the peer opened it,
// the name is the peer's text.
func (st *Stream) Name() string { return st.name }

// Local reports whether this side opened the stream.
func (st *Stream) Local() bool { return st.local }

// Carrier returns what carries the stream.
func (st *Stream) Carrier() Carrier { return st.carrier }

// Session is Carrier, for a stream that is known not to be a [Plain]'s.
func (st *Stream) Session() *Session { return st.carrier.(*Session) }

// Writable returns a context that ends, with the cause, once the stream has
// broken or written bytes are known to be lost.
func (st *Stream) Writable() context.Context { return st.outCtx }

// Counts returns how many bytes were read and written.
func (st *Stream) Counts() (read, written uint64) {
	defer st.lock()()
	return st.read, st.written
}

// Progress returns how many of the written bytes have reached the peer's daemon, and how many of
// those it is known to have handed to a program. That it says only now and then, and at the end.
func (st *Stream) Progress() (arrived, delivered uint64) {
	defer st.lock()()
	return max(st.acknowledged, st.delivered), st.delivered
}

// BrokenAndDrained reports whether the stream has broken and left nothing to read.
func (st *Stream) BrokenAndDrained() bool {
	defer st.lock()()
	return st.err != nil && len(st.in) == 0
}

// Accept agrees to a stream that the peer opened. To refuse it, call Reset.
func (st *Stream) Accept() error {
	defer st.lock()()
	if st.err == nil && !st.accepted {
		st.accepted = true
		st.afterChange()
	}
	return st.err
}

// Accepted waits for the peer's answer to Open.
func (st *Stream) Accepted(ctx context.Context) error {
	defer st.lock()()
	return st.wait(ctx, func() bool { return st.accepted })
}

// CopyTo writes the incoming bytes to w, and returns nil only after the last of
// a stream that the peer finished. Bytes count as read once w has taken them.
func (st *Stream) CopyTo(ctx context.Context, w io.Writer) error {
	for {
		data, err := st.Peek(ctx)
		if len(data) == 0 {
			return err
		}
		n, err := w.Write(data)
		st.consume(n)
		if err != nil {
			return err
		}
	}
}

// Read returns io.EOF only after the last byte of a stream that the peer finished.
func (st *Stream) Read(b []byte) (int, error) {
	data, err := st.Peek(context.Background())
	if len(data) == 0 && err == nil {
		err = io.EOF
	}
	n := copy(b, data)
	st.consume(n)
	return n, err
}

// Peek waits for unread bytes or the end. What arrived before a break is still delivered.
func (st *Stream) Peek(ctx context.Context) ([]byte, error) {
	defer st.lock()()
	err := st.wait(ctx, func() bool { return len(st.in) > 0 || st.finReceived || st.stopped })
	if st.stopped {
		return nil, errClosed
	}
	return st.in, err
}

func (st *Stream) consume(n int) {
	defer st.lock()()
	if st.stopped {
		return
	}
	if st.in = st.in[n:]; len(st.in) == 0 {
		st.in = nil
	}
	st.read += uint64(n)
	st.afterChange()
}

// CloseRead drops what is unread, and tells the peer how much was read.
func (st *Stream) CloseRead() {
	defer st.lock()()
	if st.stopped || st.err != nil || st.finReceived && len(st.in) == 0 {
		return
	}
	st.stopped, st.in = true, nil
	st.afterChange()
}

// Write blocks while the peer's reader, or the link, is behind.
func (st *Stream) Write(b []byte) (int, error) {
	defer st.lock()()
	for n := 0; ; {
		_ = st.wait(context.Background(), func() bool { return len(st.out) < SendBuffer })
		if st.peerStopped && n < len(b) {
			st.failOut(ErrPeerClosed)
		}
		switch {
		case st.outCtx.Err() != nil:
			return n, context.Cause(st.outCtx)
		case st.closing:
			return n, errClosed
		}
		part := b[n:min(len(b), n+SendBuffer-len(st.out))]
		st.out = append(st.out, part...)
		st.written += uint64(len(part))
		st.afterChange()
		if n += len(part); n == len(b) {
			return n, nil
		}
	}
}

// CloseWrite finishes the outgoing stream, after all that was written.
func (st *Stream) CloseWrite() {
	defer st.lock()()
	st.closing = true
	st.afterChange()
}

// Flush waits, after CloseWrite, until the peer's daemon has handed every byte to a
// program. With a peer of version 1, it can wait only until that daemon has them.
func (st *Stream) Flush(ctx context.Context) error {
	defer st.lock()()
	if err := st.wait(ctx, func() bool { return st.finConfirmed || st.peerStopped }); err != nil {
		return err
	}
	if cause := context.Cause(st.outCtx); errors.Is(cause, ErrPeerClosed) {
		return cause
	}
	return nil
}

// Reset breaks the stream in both directions, unless it has already finished.
func (st *Stream) Reset(reason Reason) {
	defer st.lock()()
	if !st.over {
		st.fail(&ResetError{Reason: reason})
	}
}

func (st *Stream) fail(err error) {
	st.err, st.out = err, nil
	st.failOut(err)
	st.afterChange()
}

// outDone reports whether nothing more need be sent.
func (st *Stream) outDone() bool { return st.finConfirmed || st.peerStopped || st.err != nil }

// afterChange wakes the waiters and the carrier.
func (st *Stream) afterChange() {
	st.changed.Broadcast()
	if !st.over {
		st.react()
	}
}

// wait blocks until done, and fails if the stream breaks or ctx ends first.
func (st *Stream) wait(ctx context.Context, done func() bool) error {
	if done() {
		return nil
	}
	defer context.AfterFunc(ctx, func() {
		defer st.lock()()
		st.changed.Broadcast()
	})()
	for !done() {
		if st.err != nil {
			return st.err
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		st.changed.Wait()
	}
	return nil
}

func (st *Stream) lock() (unlock func()) {
	st.changed.L.Lock()
	return st.changed.L.Unlock
}
