// Package daemon puts the layers together into nfcsecd.
package daemon

import (
	"context"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/base/clock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/busserver"
	"github.com/nfcsecd/nfcsecd/internal/daemon/config"
	"github.com/nfcsecd/nfcsecd/internal/daemon/engine"
	"github.com/nfcsecd/nfcsecd/internal/daemon/monitor"
	"github.com/nfcsecd/nfcsecd/internal/daemon/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/systemd"
)

type daemon struct {
	started config.Config
	state   *store.State
	level   slog.LevelVar
	log     *slog.Logger
	engine  *engine.Engine
}

// run serves until ctx ends. On SIGHUP it calls load.
func run(ctx context.Context, c config.Config, load func() (config.Config, error)) error {
	hangUps, queries := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	signal.Notify(queries, syscall.SIGUSR1)
	defer signal.Stop(queries)

	stored, err := store.Load(c.StateDir)
	if err != nil {
		return err
	}
	defer stored.Close()
	stored.Fleets.Synchronised = clock.IsSynchronised
	d := &daemon{started: c, state: stored}
	hub := new(monitor.Hub)
	d.log = slog.New(slog.NewMultiHandler(systemd.LogHandler(&d.level), hub.Handler()))
	d.warnOfOddities()
	settings := d.settings(c)
	specs, err := c.Plan()
	if err != nil {
		return err
	}
	listener, err := d.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	d.engine, err = engine.Start(stack.Config{State: stored, Plain: c.Plain, Log: d.log, Monitor: hub}, settings, specs, nil)
	if err != nil {
		return err
	}
	d.startFronts(listener)
	d.log.Info("ready", "id", stored.ID(), "socket", listener.Addr())
	for systemd.Notify("READY=1"); ctx.Err() == nil; {
		select {
		case <-hangUps:
			d.engine.Broker.Refresh()
			d.reload(load)
		case <-queries:
			d.log.Info("running", "goroutines", runtime.NumGoroutine())
		case <-ctx.Done():
		}
	}
	systemd.Notify("STOPPING=1")
	if err := d.engine.Stop(); err != nil {
		d.log.Warn("fleet not stored", "reason", err)
	}
	return nil
}

// startFronts returns once the daemon is on the bus, or has failed to get there at the first try.
func (d *daemon) startFronts(listener *net.UnixListener) {
	e := d.engine
	e.GoFront(func(ctx context.Context) { sockserver.Serve(ctx, listener, e.Broker, d.log) })
	e.GoFront(func(ctx context.Context) {
		if err := d.state.Watch(ctx, e.Broker.Refresh); err != nil {
			d.log.Warn("edits of the state files are noticed only at a reload or a change of trust", "error", err)
		}
	})
	e.GoFront(func(ctx context.Context) { systemd.Watchdog(ctx, e.Stalled, d.log) })
	e.GoFront(func(ctx context.Context) { systemd.ShowStatus(ctx, d.summary) })
	if bus := d.started.Bus; bus != "none" {
		tried := make(chan struct{})
		e.GoFront(func(ctx context.Context) {
			busserver.Serve(ctx, bus, e.Broker, d.log, sync.OnceFunc(func() { close(tried) }))
		})
		<-tried
	}
}

func (d *daemon) warnOfOddities() {
	for _, problem := range d.state.Problems() {
		d.log.Warn("state file not used", "reason", problem)
	}
	c := d.started
	if c.Plain && c.Resume != config.Default().Resume && c.Resume != 0 {
		d.log.Warn("the setting resume is ignored, since --plain has no sessions to resume")
	}
}
