package sockserver

import (
	"context"
	"errors"
	"log/slog"
	"net"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
)

// Serve answers the clients of l until ctx ends, then closes l and them.
func Serve(ctx context.Context, l *net.UnixListener, b *broker.Broker, log *slog.Logger) {
	defer context.AfterFunc(ctx, func() { l.Close() })()
	accept := func() (clientConn, error) {
		accepted, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		socket, err := guarded.New(accepted)
		return unixClient{socket}, err
	}
	(&server{broker: b}).serve(ctx, accept, log)
}

// A unixClient is a program on the Unix socket.
type unixClient struct{ *guarded.Conn }

func (c unixClient) caller() (access.Caller, error) { return access.CallerOf(c.Unix()) }

func (c unixClient) handOver(line string, guard bool) (conn, error) {
	ours, theirs, err := guarded.Pair(guard)
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	_, _, err = c.Unix().WriteMsgUnix([]byte(line), unix.UnixRights(int(theirs.Fd())), nil)
	if err != nil {
		return nil, errors.Join(err, ours.Close())
	}
	return ours, nil
}
