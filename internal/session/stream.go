package session

import (
	"context"
	"errors"
	"io"
	"sync"
)

const (
	// window is the credit that each direction of a stream starts with, and so
	// the most that waits for a stalled reader.
	window = 16 << 10

	// SendBuffer is the most that Write holds for the link.
	SendBuffer = 4 << 10

	maxCredit = 1 << 30
)

var (
	// ErrPeerClosed reports bytes that the peer's program will never read.
	ErrPeerClosed = errors.New("the peer closed the channel before it had read everything")

	errClosed = errors.New("the channel is closed")
)

// A Stream is a byte stream each way. One goroutine may read while another
// writes; the other methods may be called at any time.
type Stream struct {
	session *Session
	id      streamID
	name    string

	// outCtx ends, with the cause, when what is written can no longer arrive.
	outCtx  context.Context
	failOut context.CancelCauseFunc

	// The session's lock guards the rest.
	changed  sync.Cond
	accepted bool
	err      error // why the stream broke

	in          []byte
	room        int    // bytes that the peer may still send
	uncredited  int    // bytes read and not yet given back as credit
	read        uint64 // bytes read in all
	finReceived bool
	stopped     bool // this side sent STOP before the end, and drops what comes
	confirmed   bool // this side sent STOP at the end

	out          []byte
	credit       int    // bytes that this side may still send
	written      uint64 // bytes written in all
	scheduled    bool   // in session.ready
	closing      bool   // FIN follows out
	finSent      bool
	finConfirmed bool // the FIN has arrived, and the peer has no way to confirm more
	peerStopped  bool
}

func newStream(s *Session, id streamID, name string) *Stream {
	st := &Stream{session: s, id: id, name: name, room: window, credit: window}
	st.changed.L = &s.mu
	st.outCtx, st.failOut = context.WithCancelCause(context.Background())
	return st
}

// Name is the service that the stream was opened to. If the peer opened it,
// the name is the peer's text.
func (st *Stream) Name() string { return st.name }

// Session returns the session that carries the stream.
func (st *Stream) Session() *Session { return st.session }

// Writable returns a context that ends, with the cause, once the stream has
// broken or written bytes are known to be lost.
func (st *Stream) Writable() context.Context { return st.outCtx }

// Counts returns how many bytes were read and written.
func (st *Stream) Counts() (read, written uint64) {
	defer st.lock()()
	return st.read, st.written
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
		st.queueAnswer(frame{typ: frameAccept, stream: st.id}, len(st.in) > 0 || st.finReceived)
		st.afterChange()
	}
	return st.err
}

// queueAnswer queues f, and lets it wait for the program's reply if one is likely.
func (st *Stream) queueAnswer(f frame, replyLikely bool) {
	if replyLikely {
		st.session.queuePatient(f)
	} else {
		st.session.queue(f)
	}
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
		data, err := st.peek(ctx)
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
	data, err := st.peek(context.Background())
	if len(data) == 0 && err == nil {
		err = io.EOF
	}
	n := copy(b, data)
	st.consume(n)
	return n, err
}

// peek waits for unread bytes. What arrived before a break is still delivered.
func (st *Stream) peek(ctx context.Context) ([]byte, error) {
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
	if st.uncredited += n; st.uncredited >= window/2 && !st.finReceived && st.err == nil {
		credit := numberFrame(frameCredit, st.id, uint64(st.uncredited))
		if s := st.session; st.room >= window/4 {
			s.deferredCredit = append(s.deferredCredit, credit)
		} else {
			s.queue(credit)
		}
		st.room, st.uncredited = st.room+st.uncredited, 0
	}
	st.afterChange()
}

// confirmDelivery tells the peer once a program has been handed the whole stream.
// An acknowledgement would not do: bytes that have arrived can still be discarded.
func (st *Stream) confirmDelivery() {
	delivered := st.accepted && st.finReceived && len(st.in) == 0 && !st.stopped && st.err == nil
	if delivered && st.session.confirmsDelivery() && !st.confirmed {
		st.confirmed = true
		st.queueAnswer(numberFrame(frameStop, st.id, st.read), !st.closing)
	}
}

// CloseRead drops what is unread, and tells the peer how much was read.
func (st *Stream) CloseRead() {
	defer st.lock()()
	if st.stopped || st.err != nil || st.finReceived && len(st.in) == 0 {
		return
	}
	st.stopped, st.in = true, nil
	st.session.queue(numberFrame(frameStop, st.id, st.read))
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
		st.session.schedule(st)
		if n += len(part); n == len(b) {
			return n, nil
		}
	}
}

// CloseWrite finishes the outgoing stream, after all that was written.
func (st *Stream) CloseWrite() {
	defer st.lock()()
	st.closing = true
	st.session.schedule(st)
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
	st.reset(reason)
}

func (st *Stream) reset(reason Reason) {
	if st.session.streams[st.id] == st {
		st.session.queue(numberFrame(frameReset, st.id, uint64(reason)))
		st.fail(&ResetError{Reason: reason})
	}
}

func (st *Stream) fail(err error) {
	st.err, st.out = err, nil
	st.session.withdraw(st)
	st.failOut(err)
	st.afterChange()
}

// inDone and outDone report whether no more frames are needed in that direction.
func (st *Stream) inDone() bool {
	return st.stopped || st.confirmed || st.finReceived && !st.session.confirmsDelivery()
}

func (st *Stream) outDone() bool { return st.finConfirmed || st.peerStopped || st.err != nil }

// afterChange wakes the waiters, and removes a stream that has broken or finished
// from its session. A stream that nobody has accepted stays, so that it still
// counts against the peer's limit.
func (st *Stream) afterChange() {
	st.confirmDelivery()
	st.changed.Broadcast()
	if st.err != nil || st.accepted && st.inDone() && st.outDone() {
		st.session.removeStream(st)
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
	st.session.mu.Lock()
	return st.session.mu.Unlock
}
