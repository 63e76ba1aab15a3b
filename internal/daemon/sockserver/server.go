// Package sockserver is the daemon's side of the Unix socket protocol. It turns
// lines into calls on the broker, and holds no policy.
package sockserver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/relay"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

const (
	maxClients     = 2048
	requestTimeout = 30 * time.Second // for the request line to arrive
	replyTimeout   = 10 * time.Second // for a client to make room for a reply
	lingerTimeout  = time.Second      // for a refused client to stop writing
	stopTimeout    = time.Second      // for the last reply, when the daemon stops
)

// A conn is the server's end of a program's connection. Package guarded describes the methods.
type conn interface {
	net.Conn
	relay.Socket
	ReadLine(limit int) (string, error)
	ReadContext(context.Context, []byte) (int, error)
	HungUp() bool
	Readable() bool
	Unread() bool
}

// A clientConn is a conn that a program has made to send a request.
type clientConn interface {
	conn
	caller() (access.Caller, error)

	// handOver sends a line along with one end of a new socket, and returns the other end.
	handOver(line string, guard bool) (conn, error)
}

// A server answers the clients of one listener.
type server struct {
	broker   *broker.Broker
	channels sync.Map // the conn of each channel that is being served, by the channel's key

	// onPeerRequest is called before each request that needs a peer, unless it is nil.
	onPeerRequest func()
}

// serve answers clients until accept returns net.ErrClosed. The end of ctx closes them.
func (s *server) serve(ctx context.Context, accept func() (clientConn, error), log *slog.Logger) {
	var clients sync.WaitGroup
	defer clients.Wait()
	slots := make(chan struct{}, maxClients)
	retry := backoff.Delay{Min: 10 * time.Millisecond, Max: time.Second}
	for {
		conn, err := accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			log.Warn("cannot accept a client", "error", err)
			retry.Sleep(ctx)
			continue
		}
		retry.Reset()
		select {
		case slots <- struct{}{}:
			clients.Go(func() {
				defer func() { <-slots }()
				s.serveClient(ctx, conn)
			})
		default:
			_, _ = io.WriteString(conn, line.Request{}.Err(fault.New(fault.Limit, fmt.Sprintf("the daemon has %d clients; close some", maxClients))))
			conn.Close()
		}
	}
}

// A client is one connection, and its request.
type client struct {
	*server
	conn    clientConn
	caller  access.Caller
	request line.Request
	allow   allow.List // from the request
}

func (s *server) serveClient(ctx context.Context, conn clientConn) {
	defer conn.Close()
	cutOff := time.AfterFunc(math.MaxInt64, func() { conn.Close() })
	defer cutOff.Stop()
	defer context.AfterFunc(ctx, func() { cutOff.Reset(stopTimeout) })()
	c := &client{server: s, conn: conn}
	if err := c.answer(ctx); err != nil {
		c.refuse(ctx, err)
	}
}

// answer serves the client's request. An error is for the client to read.
func (c *client) answer(ctx context.Context) (err error) {
	if c.caller, err = c.conn.caller(); err != nil {
		return err
	}
	release, err := c.broker.Rights.Take(c.caller, access.Clients)
	if err != nil {
		return err
	}
	defer release()
	s, err := c.readLine("request", line.MaxLen)
	if err != nil {
		return err
	}
	if c.request, err = line.ParseRequest(s); err != nil {
		return err
	}
	c.caller.Interactive = c.request.Interactive
	if c.request.Allow != "" || c.request.Verb == line.Allow {
		if c.allow, err = allow.Parse(c.request.Allow); err != nil {
			return err
		}
	}
	if c.onPeerRequest != nil && slices.Contains(peerVerbs, c.request.Verb) {
		c.onPeerRequest()
	}
	return handlers[c.request.Verb](c, ctx)
}

// readLine reads a line that is due at once. Errors call it what.
func (c *client) readLine(what string, limit int) (string, error) {
	_ = c.conn.SetReadDeadline(time.Now().Add(requestTimeout))
	s, err := c.conn.ReadLine(limit)
	_ = c.conn.SetReadDeadline(time.Time{})
	switch {
	case errors.Is(err, guarded.ErrLineTooLong):
		return "", fault.New(fault.TooLong, fmt.Sprintf("the %s is over %d bytes; send one short line first", what, limit))
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "", fault.New(fault.Timeout, fmt.Sprintf("no %s line within %v", what, requestTimeout))
	case err != nil:
		return "", fault.New(fault.BadRequest, fmt.Sprintf("the %s has no line ending; end it with LF", what))
	}
	return s, nil
}

// peerVerbs are those of the requests that need a peer.
var peerVerbs = []line.Verb{line.Connect, line.Meet, line.Accept, line.Listen, line.Secret, line.Pair}

// handlers has one for each verb that line.ParseRequest takes.
var handlers = map[line.Verb]func(*client, context.Context) error{
	line.Connect: (*client).connect, line.Meet: (*client).meet, line.Accept: (*client).accept, line.Listen: (*client).listen, line.Close: (*client).closeChannel,
	line.Secret: (*client).secret, line.Pair: (*client).pair, line.Peers: (*client).peers, line.Resolve: (*client).resolve,
	line.Trust: (*client).trust, line.Allow: (*client).changeTrust, line.Unpair: (*client).changeTrust, line.Label: (*client).changeTrust,
	line.Fleet: (*client).fleet, line.Reset: (*client).reset, line.Status: (*client).status, line.Monitor: (*client).monitor,
}

func (c *client) brokerRequest() broker.Request {
	r := c.request
	return broker.Request{Caller: c.caller, Name: r.Name, Paired: r.Paired, Peer: r.Peer, Adapter: r.Adapter, Label: r.Label, Allow: c.allow, Wait: r.Wait, Timeout: r.Timeout, Gone: c.conn.HungUp}
}

func (c *client) reply(s string) error {
	_ = c.conn.SetWriteDeadline(time.Now().Add(replyTimeout))
	defer func() { _ = c.conn.SetWriteDeadline(time.Time{}) }()
	_, err := io.WriteString(c.conn, s)
	return err
}

// replyAndClose sends the last reply, and closes cleanly.
func (c *client) replyAndClose(s string) error {
	if err := c.reply(s); err != nil {
		return err
	}
	return c.conn.Finish()
}

// refuse sends ERR. Unless the daemon is stopping, it then discards input for a moment,
// so that a client that is still writing does not fail before it has read the reason.
func (c *client) refuse(ctx context.Context, err error) {
	_ = c.reply(c.request.Err(err))
	_ = c.conn.CloseWrite()
	if ctx.Err() == nil {
		_ = c.conn.SetReadDeadline(time.Now().Add(lingerTimeout))
		_, _ = io.Copy(io.Discard, c.conn)
	}
	_ = c.conn.Finish()
}

// whilePresent returns a context that ends when the client hangs up. A client
// that only stops writing is still present. Call stop before reading again.
func (c *client) whilePresent(ctx context.Context) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		defer cancel()
		c.conn.AwaitHangUp(ctx)
	})
	return ctx, func() { cancel(); watcher.Wait() }
}
