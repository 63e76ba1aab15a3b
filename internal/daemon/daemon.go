// Package daemon puts the layers together into nfcsecd.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/clock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/busserver"
	"github.com/nfcsecd/nfcsecd/internal/daemon/config"
	"github.com/nfcsecd/nfcsecd/internal/daemon/monitor"
	"github.com/nfcsecd/nfcsecd/internal/daemon/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link/transports"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/systemd"
)

var errStopping = errors.New("the daemon is stopping")

type daemon struct {
	started config.Config
	specs   []transports.Spec
	state   *store.State
	level   slog.LevelVar
	log     *slog.Logger
	stack   *stack.Stack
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
	if err := d.prepare(); err != nil {
		return err
	}
	listener, err := d.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	opened, err := transports.Open(d.specs, transports.Env{Log: d.log, Lines: stored.Lines})
	if err != nil {
		return err
	}

	// Stop the fronts before the links, so that peers are told how the channels ended.
	var fronts, links sync.WaitGroup
	linked, unlink := context.WithCancelCause(context.WithoutCancel(ctx))
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	for i, t := range opened {
		links.Go(func() { t.Run(linked, d.stack.Host(d.specs[i].Rule)) })
	}
	fronts.Go(func() { sockserver.Serve(serving, listener, d.stack.Broker, d.log) })
	fronts.Go(func() {
		if err := stored.Watch(serving, d.stack.Broker.Refresh); err != nil {
			d.log.Warn("edits of the state files are noticed only at a reload or a change of trust", "error", err)
		}
	})
	fronts.Go(func() { systemd.Watchdog(serving, d.stack.Stalled, d.log) })
	fronts.Go(func() { systemd.ShowStatus(serving, d.summary) })
	if c.Bus != "none" {
		tried := make(chan struct{})
		fronts.Go(func() { busserver.Serve(serving, c.Bus, d.stack.Broker, d.log, sync.OnceFunc(func() { close(tried) })) })
		<-tried
	}
	d.log.Info("ready", "id", stored.ID(), "socket", listener.Addr())
	hourly := time.Tick(time.Hour)
	for systemd.Notify("READY=1"); ctx.Err() == nil; {
		select {
		case <-hangUps:
			d.stack.Broker.Refresh()
			d.reload(load)
		case <-hourly:
			d.stack.Broker.Tick()
		case <-queries:
			d.log.Info("running", "goroutines", runtime.NumGoroutine())
		case <-ctx.Done():
		}
	}
	systemd.Notify("STOPPING=1")
	stopServing()
	fronts.Wait()
	d.stack.Leave()
	unlink(errStopping)
	links.Wait()
	if err := stored.Fleets.Save(); err != nil {
		d.log.Warn("fleet not stored", "reason", err)
	}
	return nil
}

func (d *daemon) prepare() (err error) {
	hub := new(monitor.Hub)
	d.log = slog.New(slog.NewMultiHandler(systemd.LogHandler(&d.level), hub.Handler()))
	for _, problem := range d.state.Problems() {
		d.log.Warn("state file not used", "reason", problem)
	}
	c := d.started
	if c.Plain && c.Resume != config.Default().Resume && c.Resume != 0 {
		d.log.Warn("the setting resume is ignored, since --plain has no sessions to resume")
	}
	settings := d.settings(c)
	if d.specs, err = c.Plan(); err != nil {
		return err
	}
	var kinds []string
	for _, s := range d.specs {
		kinds = append(kinds, s.Kind())
	}
	d.stack = stack.New(stack.Config{State: d.state, Plain: c.Plain, Transports: kinds, Log: d.log, Monitor: hub}, settings)
	return nil
}
