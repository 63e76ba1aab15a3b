// Package daemon puts the layers together into nfcsecd.
package daemon

import (
	"context"
	"crypto/ecdh"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/adapter"
	"github.com/nfcsecd/nfcsecd/internal/broker"
	"github.com/nfcsecd/nfcsecd/internal/config"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/sim"
	"github.com/nfcsecd/nfcsecd/internal/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/state"
	"github.com/nfcsecd/nfcsecd/internal/unixsock"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

const socketGroup = "nfcsec"

// A transport finds peers for a host until its context ends.
type transport interface {
	Run(context.Context, link.Host)
}

// Run serves until ctx ends. It calls ready once clients can connect.
func Run(ctx context.Context, c config.Config, log *slog.Logger, ready func()) error {
	if err := c.Check(); err != nil {
		return err
	}
	dir, err := state.Open(c.StateDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	key, err := dir.Identity()
	if err != nil {
		return err
	}
	suites, err := makeSuites(c.Suites, key, log)
	if err != nil {
		return err
	}
	listener, err := listen(c.Socket)
	if err != nil {
		return err
	}
	defer listener.Close()
	t, err := openTransport(c, log)
	if err != nil {
		return err
	}

	b := broker.New(broker.Config{ID: state.ID(key), Label: c.Name, Suites: suites, Plain: c.Plain, Log: log})
	var parts sync.WaitGroup
	parts.Go(func() { t.Run(ctx, b) })
	parts.Go(func() { sockserver.Serve(ctx, listener, b, log) })
	log.Info("ready", "id", state.ID(key), "socket", c.Socket)
	ready()
	parts.Wait()
	return nil
}

func makeSuites(names []string, key *ecdh.PrivateKey, log *slog.Logger) (suites []nfcsec.Suite, err error) {
	for _, name := range names {
		suite := sec01.New()
		if name == sec01.PID.String() {
			log.Warn("nfc-sec-01 does not authenticate the peer, and is not verified against ECMA-386")
		} else if suite, err = noise.New(key); err != nil {
			return nil, err
		}
		suites = append(suites, suite)
	}
	return suites, nil
}

func openTransport(c config.Config, log *slog.Logger) (transport, error) {
	if path, ok := c.SimPath(); ok {
		return sim.Open(path, link.Role(c.Role))
	}
	return adapter.NewManager(c.Adapters, link.Role(c.Role), log), nil
}

// listen opens the clients' socket, for its owner and the group nfcsec.
func listen(path string) (*net.UnixListener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, fmt.Errorf("cannot create the socket's directory: %w; choose another with --socket", err)
	}
	l, err := unixsock.Listen("unix", path)
	if err != nil {
		return nil, fmt.Errorf("--socket: %w", err)
	}
	if group, err := user.LookupGroup(socketGroup); err == nil {
		if gid, err := strconv.Atoi(group.Gid); err == nil {
			_ = os.Chown(path, -1, gid) // A user outside the group keeps the socket for their own.
		}
	}
	if err := os.Chmod(path, 0o660); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}
