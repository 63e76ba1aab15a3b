package sockserver

import (
	"context"
	"log/slog"

	"github.com/nfcsecd/nfcsecd/internal/base/memsock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
)

// An InProcess is the front for the program that a device runs in. That program has every right.
type InProcess struct {
	server   server
	listener *memsock.Listener
}

// NewInProcess returns a front that calls onPeerRequest before each request that needs a peer.
func NewInProcess(b *broker.Broker, onPeerRequest func()) *InProcess {
	return &InProcess{server{broker: b, onPeerRequest: onPeerRequest}, memsock.Listen()}
}

// Path is what a client takes in place of a socket's path.
func (f *InProcess) Path() string { return f.listener.Path() }

// Serve answers clients until ctx ends, and then closes them.
func (f *InProcess) Serve(ctx context.Context, log *slog.Logger) {
	defer context.AfterFunc(ctx, f.listener.Close)()
	accept := func() (clientConn, error) {
		socket, err := f.listener.Accept()
		return ownClient{socket}, err
	}
	f.server.serve(ctx, accept, log)
}

// ProgramsEnd tells whether the program has closed a channel, and whether the channel has yet to
// take some of what the program wrote.
func (f *InProcess) ProgramsEnd(key string) (closed, hasQueued bool) {
	found, isServed := f.server.channels.Load(key)
	if !isServed {
		return false, false
	}
	socket := found.(conn)
	return socket.HungUp(), socket.Unread()
}

type ownClient struct{ *memsock.Conn }

func (ownClient) caller() (access.Caller, error) { return access.Self(), nil }

func (c ownClient) handOver(line string, _ bool) (conn, error) { return c.HandOver(line) }
