package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/base/unixsock/guarded"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	dialTimeout = 10 * time.Second

	// A TCP client that has given up looks like one that has only finished writing. So
	// without a limit, its request would still be carried out at a tap much later.
	forwardTimeout = 30 * time.Second

	addressHelp = `
An address is PORT or HOST:PORT for TCP, or unix:PATH. A bare port is on 127.0.0.1.
If a channel breaks, its local connection is reset. It runs until interrupted, and
outlasts a restart of the daemon.`
)

// An endpoint is a local address.
type endpoint struct{ network, address string }

func parseEndpoint(s string) (endpoint, error) {
	if path, ok := strings.CutPrefix(s, "unix:"); ok && path != "" || strings.Contains(s, "/") && !strings.Contains(s, "://") {
		return endpoint{"unix", path}, nil
	}
	address := strings.TrimPrefix(strings.TrimPrefix(s, "tcp:"), ":")
	if !strings.Contains(address, ":") {
		address = "127.0.0.1:" + address
	}
	// An empty host, as in ::80, would mean every interface.
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host == "" {
		return endpoint{}, fmt.Errorf("bad address %q; write 8080, localhost:8080 or unix:/path", s)
	}
	return endpoint{"tcp", address}, nil
}

func (e endpoint) listen() (net.Listener, error) {
	if e.network == "unix" {
		return unixsock.Listen(e.network, e.address)
	}
	return net.Listen(e.network, e.address)
}

func (a *app) exposeCommand() *cobra.Command {
	var paired, unpaired bool
	cmd := a.withWaitFlags(&cobra.Command{
		Use: "expose NAME TARGET", Short: "Offer a local Unix or TCP service to paired peers as NAME",
		Long: "Each channel to NAME becomes a connection to the address TARGET.\n" + addressHelp, Example: "  nfcsec expose web 8080", Args: serviceAnd(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			target, err := parseEndpoint(args[1])
			if err != nil {
				return badUsage(err)
			}
			a.client.Paired = a.client.Paired || paired && !unpaired
			ctx := cmd.Context()
			l, err := a.listen(ctx, args[0])
			if err != nil {
				return err
			}
			defer l.close()
			who := map[bool]string{true: "paired peers", false: "any peer"}[a.client.Paired]
			defer a.waitFor(ctx, fmt.Sprintf("%s to connect to %q", who, args[0]))()
			return serveEach(ctx, &a.outcome, func() (*socket.Conn, error) { return l.accept(ctx) }, func(ctx context.Context, channel *socket.Conn) error {
				a.say("connection from " + describe(channel.Peer()))
				local, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, target.network, target.address)
				if err != nil {
					_ = channel.Refuse()
					return reword("cannot connect to %s; start the service there, or correct TARGET", err)
				}
				return splice(ctx, local, func() (*socket.Conn, error) { return channel, nil })
			})
		},
	})
	cmd.Flags().BoolVar(&unpaired, "unpaired", false, "admit peers that are not paired too")
	cmd.Flags().BoolVar(&paired, "paired", true, "only with a paired peer")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("paired") && cmd.Flags().Changed("unpaired") {
			return errors.New("--paired and --unpaired are both given; give one of them")
		}
		return nil
	}
	return cmd
}

func (a *app) forwardCommand() *cobra.Command {
	cmd := a.withPeerFlags(&cobra.Command{
		Use: "forward NAME LOCAL", Short: "Make the peer's service NAME reachable at a local address",
		Long: "Each connection to the address LOCAL becomes a channel to NAME.\n" + addressHelp, Example: "  nfcsec forward web 8080 --paired", Args: serviceAnd(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			local, err := parseEndpoint(args[1])
			if err != nil {
				return badUsage(err)
			}
			if !cmd.Flags().Changed("timeout") {
				a.client.Timeout = forwardTimeout
			}
			ctx := cmd.Context()
			if _, err := a.client.Status(ctx); err != nil {
				return err
			}
			l, err := local.listen()
			if err != nil {
				return reword("cannot listen on %s; choose another address", err)
			}
			defer l.Close()
			context.AfterFunc(ctx, func() { l.Close() })
			defer a.waitFor(ctx, fmt.Sprintf("connections to %v, for the peer's %q", l.Addr(), args[0]))()
			return serveEach(ctx, &a.outcome, l.Accept, func(ctx context.Context, conn net.Conn) error {
				return splice(ctx, conn, func() (*socket.Conn, error) { return a.connectPatiently(ctx, args[0]) })
			})
		},
	})
	cmd.Flags().Lookup("timeout").Usage = "give each connection `DURATION` to get its channel; 0 is without end (default 30s)"
	return cmd
}

// serveEach serves connections side by side until ctx ends or accept fails. The daemon's
// limits on requests and channels bound how many there are.
func serveEach[C net.Conn](ctx context.Context, o *outcome, accept func() (C, error), serve func(context.Context, C) error) error {
	served := false
	defer func() { o.setRetrySafe(!served) }()
	var serving sync.WaitGroup
	defer serving.Wait()
	each, cancel := context.WithCancel(ctx)
	defer cancel()
	return untilInterrupted(ctx, func() error {
		conn, err := accept()
		if err == nil {
			served = true
			serving.Go(func() {
				if err := serve(each, conn); err != nil && each.Err() == nil {
					printError(err)
				}
			})
		}
		return err
	})
}

// A localConn's Close looks broken to the other end, and its Finish does not.
type localConn interface {
	net.Conn
	CloseWrite() error
	Finish() error
}

type tcpConn struct{ *net.TCPConn }

func (c tcpConn) Finish() error { return errors.Join(c.SetLinger(-1), c.Close()) }

// guard makes any end of conn but Finish look like a reset, even if this process is
// killed. On a Unix socket that works only once the other end has sent something.
func guard(conn net.Conn) (localConn, error) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		return tcpConn{tcp}, tcp.SetLinger(0)
	}
	return guarded.New(conn.(*net.UnixConn))
}

// splice joins a local connection to the channel that open gives, and closes both.
func splice(ctx context.Context, conn net.Conn, open func() (*socket.Conn, error)) error {
	defer conn.Close()
	local, guardErr := guard(conn)
	channel, err := open()
	if err != nil {
		return err
	}
	if guardErr != nil {
		_ = channel.Abort()
		return guardErr
	}
	defer context.AfterFunc(ctx, func() { _, _ = channel.Abort(), conn.Close() })()
	if err := join(channel, local, local, local.CloseWrite); err != nil {
		return err
	}
	return local.Finish()
}
