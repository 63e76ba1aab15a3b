// Package daemon puts the layers together into nfcsecd.
package daemon

import (
	"context"
	"crypto/ecdh"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/adapter"
	"github.com/nfcsecd/nfcsecd/internal/broker"
	"github.com/nfcsecd/nfcsecd/internal/busserver"
	"github.com/nfcsecd/nfcsecd/internal/config"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/monitor"
	"github.com/nfcsecd/nfcsecd/internal/service"
	"github.com/nfcsecd/nfcsecd/internal/sim"
	"github.com/nfcsecd/nfcsecd/internal/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/state"
)

var errStopping = errors.New("the daemon is stopping")

// A transport finds peers for a host until its context ends.
type transport interface {
	Run(context.Context, link.Host)
}

type daemon struct {
	started config.Config
	key     *ecdh.PrivateKey
	level   slog.LevelVar
	log     *slog.Logger
	broker  *broker.Broker
}

// run serves until ctx ends. On SIGHUP it calls load.
func run(ctx context.Context, c config.Config, load func() (config.Config, error)) error {
	hangUps, queries := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	signal.Notify(queries, syscall.SIGUSR1)
	defer signal.Stop(queries)

	dir, err := state.Open(c.StateDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	d := &daemon{started: c}
	if err := d.prepare(dir); err != nil {
		return err
	}
	listener, err := d.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	t, err := d.openTransport()
	if err != nil {
		return err
	}

	// The links outlive the fronts, so that peers hear how the channels ended.
	var fronts, links sync.WaitGroup
	linked, unlink := context.WithCancelCause(context.WithoutCancel(ctx))
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	links.Go(func() { t.Run(linked, d.broker) })
	fronts.Go(func() { sockserver.Serve(serving, listener, d.broker, d.log) })
	fronts.Go(func() { service.Watchdog(serving, d.broker.Stalled, d.log) })
	fronts.Go(func() { service.ShowStatus(serving, d.broker.Status) })
	if c.Bus != "none" {
		tried := make(chan struct{})
		fronts.Go(func() { busserver.Serve(serving, c.Bus, d.broker, d.log, sync.OnceFunc(func() { close(tried) })) })
		<-tried
	}
	d.log.Info("ready", "id", state.ID(d.key), "socket", listener.Addr())
	for service.Ready(); ctx.Err() == nil; {
		select {
		case <-hangUps:
			d.reload(load)
		case <-queries:
			d.log.Info("running", "goroutines", runtime.NumGoroutine())
		case <-ctx.Done():
		}
	}
	service.Stopping()
	stopServing()
	fronts.Wait()
	d.broker.Leave()
	unlink(errStopping)
	links.Wait()
	return nil
}

func (d *daemon) prepare(dir *state.Dir) (err error) {
	hub := new(monitor.Hub)
	d.log = slog.New(slog.NewMultiHandler(service.LogHandler(&d.level), hub.Handler()))
	if d.key, err = dir.Identity(); err != nil {
		return err
	}
	paired, err := dir.Peers()
	if err != nil {
		return err
	}
	c := d.started
	settings, err := d.settings(c)
	if err != nil {
		return err
	}
	d.broker = broker.New(broker.Config{ID: state.ID(d.key), Plain: c.Plain, FixedRole: c.FixedRole(), Log: d.log, Monitor: hub, Paired: paired}, settings)
	return nil
}

func (d *daemon) openTransport() (transport, error) {
	c := d.started
	if path, ok := c.SimPath(); ok {
		return sim.Open(path, link.Role(c.Role))
	}
	return adapter.NewManager(c.Adapters, c.Native(), d.log), nil
}
