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

	// The carrier's lock guards the rest.
	changed    sync.Cond
	in         inbound
	out        outbound
	acceptance acceptance
	pinned     bool  // see Session.KeepOn
	sealed     bool  // the stream's opener needed a pair key from the start
	over       bool  // the stream has broken or finished, and the carrier has dropped it
	err        error // why the stream broke
}

// An acceptance says how far a stream's OPEN has been answered.
type acceptance uint8

const (
	notAccepted acceptance = iota
	acceptDue              // a program here has taken the stream, and ACCEPT is not yet queued
	accepted
)

func newStream(c Carrier, lock sync.Locker, name string, local bool, react func()) *Stream {
	st := &Stream{carrier: c, name: name, local: local, react: react, out: outbound{credit: window}}
	st.changed.L = lock
	st.out.ctx, st.out.fail = context.WithCancelCause(context.Background())
	return st
}

// Name is the service that the stream was opened to. If the peer opened it,
// the name is the peer's text.
func (st *Stream) Name() string { return st.name }

// Local reports whether this side opened the stream.
func (st *Stream) Local() bool { return st.local }

// Carrier returns what carries the stream.
func (st *Stream) Carrier() Carrier { return st.carrier }

// Writable returns a context that ends, with the cause, once the stream has
// broken or written bytes are known to be lost.
func (st *Stream) Writable() context.Context { return st.out.ctx }

// Counts returns how many bytes were read and written.
func (st *Stream) Counts() (read, written uint64) {
	defer st.lock()()
	return st.in.read, st.out.written
}

// Progress returns how many of the written bytes have reached the peer's daemon, and how many of
// those it is known to have handed to a program. The peer reports the second only now and then, and at the end.
func (st *Stream) Progress() (arrived, delivered uint64) {
	defer st.lock()()
	return max(st.out.acknowledged, st.out.delivered), st.out.delivered
}

// PostQuantum reports whether all of the stream, its name included, crosses under a pair key.
func (st *Stream) PostQuantum() bool {
	now := st.carrier.Peer().PostQuantum
	defer st.lock()()
	return now && st.sealed
}

// BrokenAndDrained reports whether the stream has broken and left nothing to read.
func (st *Stream) BrokenAndDrained() bool {
	defer st.lock()()
	return st.err != nil && len(st.in.unread) == 0
}

// Accept agrees to a stream that the peer opened. To refuse it, call Reset.
func (st *Stream) Accept() error {
	defer st.lock()()
	if st.err == nil && !st.local && !st.accepted() {
		st.acceptance = acceptDue
		st.afterChange()
	}
	return st.err
}

// Accepted waits for the peer's answer to Open.
func (st *Stream) Accepted(ctx context.Context) error {
	defer st.lock()()
	return st.wait(ctx, st.accepted)
}

func (st *Stream) accepted() bool { return st.acceptance != notAccepted }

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
	err := st.wait(ctx, func() bool { return len(st.in.unread) > 0 || st.in.ended || st.in.abandoned })
	if st.in.abandoned {
		return nil, errClosed
	}
	return st.in.unread, err
}

func (st *Stream) consume(n int) {
	defer st.lock()()
	if st.in.abandoned {
		return
	}
	st.in.consume(n)
	st.afterChange()
}

// CloseRead drops what is unread, and tells the peer how much was read.
func (st *Stream) CloseRead() {
	defer st.lock()()
	if st.in.abandoned || st.err != nil || st.in.drained() {
		return
	}
	st.in.abandoned = true
	st.in.unread = nil
	st.afterChange()
}

// Write blocks while the peer's reader, or the link, is behind.
func (st *Stream) Write(b []byte) (int, error) {
	defer st.lock()()
	for n := 0; ; {
		_ = st.wait(context.Background(), func() bool { return len(st.out.unsent) < SendBuffer })
		if st.out.peerStopped && n < len(b) {
			st.out.fail(ErrPeerClosed)
		}
		switch {
		case st.out.ctx.Err() != nil:
			return n, context.Cause(st.out.ctx)
		case st.out.end != stillWriting:
			return n, errClosed
		}
		part := b[n:min(len(b), n+SendBuffer-len(st.out.unsent))]
		st.out.add(part)
		st.afterChange()
		n += len(part)
		if n == len(b) {
			return n, nil
		}
	}
}

// CloseWrite finishes the outgoing stream, after all that was written.
func (st *Stream) CloseWrite() {
	defer st.lock()()
	st.out.end = max(st.out.end, endQueued)
	st.afterChange()
}

// Flush waits, after CloseWrite, until the peer's daemon has handed every byte to a
// program. With a peer of version 1, it can wait only until that daemon has them.
func (st *Stream) Flush(ctx context.Context) error {
	defer st.lock()()
	err := st.wait(ctx, st.out.done)
	if err != nil {
		return err
	}
	if cause := context.Cause(st.out.ctx); errors.Is(cause, ErrPeerClosed) {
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
	st.err = err
	st.out.unsent = nil
	st.out.fail(err)
	st.afterChange()
}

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
