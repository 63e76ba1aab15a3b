// Package embedded is an engine inside a program: the body of the public package device.
package embedded

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/clock"
	"github.com/nfcsecd/nfcsecd/internal/daemon/engine"
	"github.com/nfcsecd/nfcsecd/internal/daemon/monitor"
	"github.com/nfcsecd/nfcsecd/internal/daemon/sockserver"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link/transports"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// firstRequestTime is how long a link waits for the program's first request. A peer that touches
// already would otherwise be told that a service does not exist, a moment before it does.
const firstRequestTime = 500 * time.Millisecond

// ErrClosed is the error of a call on a device that has been closed.
var ErrClosed = errors.New("the device has been closed")

// A Device is an engine whose one front is in this process.
type Device struct {
	engine *engine.Engine
	state  *store.State
	front  *sockserver.InProcess
	close  func() error

	cardMu sync.Mutex // held while an APDU is answered
	card   *cardTap   // nil while no reader is near

	readerMu sync.Mutex // held by RunReader
}

// Open takes the state directory, and starts the transports. It uses the suite noise.
func Open(stateDir string, settings stack.Settings, specs []transports.Spec, log slog.Handler) (*Device, error) {
	stored, err := store.Load(stateDir)
	if errors.As(err, new(*store.InUseError)) {
		return nil, fmt.Errorf("another command or program is using the state directory %q; wait for it to end, or give this one a folder of its own", stateDir)
	}
	if err != nil {
		return nil, err
	}
	stored.Fleets.Synchronised = clock.IsSynchronised
	hub := new(monitor.Hub)
	config := stack.Config{State: stored, Log: slog.New(slog.NewMultiHandler(log, hub.Handler())), Monitor: hub}
	for _, problem := range stored.Problems() {
		config.Log.Warn("state file not used", "reason", problem)
	}
	settings.Suites = []nfcsec.Suite{stack.Noise(stored)}
	asked, begin := context.WithTimeout(context.Background(), firstRequestTime)
	running, err := engine.Start(config, settings, specs, asked.Done())
	if err != nil {
		begin()
		stored.Close()
		return nil, err
	}
	d := &Device{engine: running, state: stored, front: sockserver.NewInProcess(running.Broker, begin)}
	running.GoFront(func(ctx context.Context) { d.front.Serve(ctx, config.Log) })
	d.close = sync.OnceValue(func() error {
		begin()
		return d.stop()
	})
	return d, nil
}

// Engine returns what runs the device.
func (d *Device) Engine() *engine.Engine { return d.engine }

// Path is what a client takes in place of a socket's path.
func (d *Device) Path() string { return d.front.Path() }

// Close delivers what it can, and stops the device. Later calls return the same error.
func (d *Device) Close() error { return d.close() }

func (d *Device) stop() error {
	deliveryErr := d.awaitDelivery()
	storeErr := d.engine.Stop()
	unlockErr := d.state.Close()
	return errors.Join(deliveryErr, storeErr, unlockErr)
}
