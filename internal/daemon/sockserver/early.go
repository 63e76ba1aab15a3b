package sockserver

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/node"
)

// A client that writes its request and some data and leaves at once still gets them
// delivered, if a peer takes them within orphanGrace.
const orphanGrace = 5 * time.Second

// An earlyReader reads what a client writes between its CONNECT and the OK.
type earlyReader struct {
	*client
	early node.Early
	count int
	ended bool // the client has finished writing, which is a request even with no bytes
	done  bool // there is nothing more to read before the OK
}

// connect serves CONNECT.
func (c *client) connect(ctx context.Context) error {
	reader, request := &earlyReader{client: c}, c.brokerRequest()
	request.Early = &reader.early
	for !reader.done && c.conn.Readable() { // What is there already shares a packet with the OPEN.
		reader.read(ctx)
	}
	waiting, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		defer cancel()
		reader.readUntilGone(waiting)
	})
	ch, err := c.broker.Connect(waiting, request)
	cancel()
	if watcher.Wait(); err != nil {
		return err
	}
	return c.serveChannel(ctx, ch, reader.tookRequest())
}

func (r *earlyReader) tookRequest() bool { return r.count > 0 || r.ended }

// readUntilGone returns when ctx ends, or when the request is to be given up because
// its client has left.
func (r *earlyReader) readUntilGone(ctx context.Context) {
	for !r.done && ctx.Err() == nil {
		r.read(ctx)
	}
	left := r.conn.AwaitHangUp(ctx)
	leftRequest := left && (r.tookRequest() || r.conn.Unread())
	if leftRequest && !r.request.Guard {
		(&backoff.Delay{Min: orphanGrace, Max: orphanGrace}).Sleep(ctx)
	}
}

func (r *earlyReader) read(ctx context.Context) {
	buf := make([]byte, node.MaxEarly-r.count)
	n, err := r.conn.ReadContext(ctx, buf)
	r.count += n
	r.done = err != nil || r.count == node.MaxEarly
	// A client has no guard byte before the OK, so its death reads as end of file. Only a
	// half-close is sure to be meant.
	r.ended = errors.Is(err, io.EOF) && (!r.conn.HungUp() || r.count > 0 && !r.request.Guard)
	r.early.Add(buf[:n], r.ended)
}
