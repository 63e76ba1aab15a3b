// Package inproc runs the stacks of several daemons in one process, joined by links
// and sockets in memory. Use it under testing/synctest.
package inproc

import (
	"context"
	"encoding/base64"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/monitor"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/store"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

// Adapter is the name of each device's first adapter.
const Adapter = "nfc0"

// A Device is a daemon without its fronts and its transport. Requests made with the
// zero access.Caller come from root.
type Device struct {
	*stack.Stack
	*store.State
	ID           string
	Settings     stack.Settings
	StateDir     string
	Clock        func() time.Time // by which certificates expire, from the next Restart; nil is the real one
	Synchronised atomic.Bool      // whether the clock counts as that

	t       testing.TB
	config  stack.Config
	running sync.WaitGroup
	life    context.Context
	kill    context.CancelFunc
}

// NewDevice starts a device with the suite noise, and stops it when t ends.
func NewDevice(t testing.TB, label string, options ...func(*stack.Config, *stack.Settings)) *Device {
	t.Helper()
	d := &Device{t: t, StateDir: DirInMemory(t)}
	d.config = stack.Config{Log: slog.New(slog.DiscardHandler), Monitor: new(monitor.Hub)}
	d.Settings = stack.Settings{Settings: broker.Settings{Label: label, Role: link.Auto, Resume: 30 * time.Second}, Suites: []nfcsec.Suite{ownNoise{d}}}
	for _, option := range options {
		option(&d.config, &d.Settings)
	}
	d.start()
	t.Cleanup(d.stop)
	return d
}

// DirInMemory returns a new folder that is removed when t ends, in memory if the machine allows.
// The search starts thousands of devices, and on a disk it spends most of its time in fsync.
func DirInMemory(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "nfcsecd-test-") //nolint:usetesting // TempDir cannot choose the file system.
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return dir
}

// ownNoise is the suite noise with the key of the device's present run.
type ownNoise struct{ device *Device }

func (ownNoise) PID() nfcsec.PID { return noise.PID }

func (n ownNoise) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	return stack.Noise(n.device.State).Start(p)
}

func (d *Device) start() {
	stored, err := store.Load(d.StateDir)
	if err != nil {
		d.t.Fatal(err)
	}
	stored.Fleets.Synchronised = d.Synchronised.Load
	if d.Clock != nil {
		stored.Fleets.Clock = d.Clock
	}
	d.State, d.config.State = stored, stored
	// Programs on other devices may read the ID during a restart, so it is written only if it has changed.
	if id := stored.ID(); id != d.ID {
		d.ID = id
	}
	d.Stack = stack.New(d.config, d.Settings)
	d.life, d.kill = context.WithCancel(context.Background())
	d.Broker.Adapters.Report(link.Status{Adapter: Adapter, State: link.Polling})
}

func (d *Device) stop() {
	d.kill()
	d.running.Wait()
	d.Leave() // It ends the sessions that wait.
	d.Close()
}

// Restart replaces the daemon by one that has only its stored state. Part the
// devices first, so that the peer hears nothing of it, as with a killed daemon.
func (d *Device) Restart() {
	d.stop()
	d.start()
}

// Life returns a context that ends when this run of the daemon does.
func (d *Device) Life() context.Context { return d.life }

// Serve gives a channel to a program, and returns the program's end of its socket.
func (d *Device) Serve(ch *broker.Channel) *End {
	daemon, program := Pipe()
	life := d.life
	d.running.Go(func() { ch.Serve(life, daemon, true) })
	return program
}

// NewAir returns a link like that of a pn533, at 10 kB/s.
func NewAir() *linktest.Air {
	return &linktest.Air{Info: link.Info{Adapter: Adapter, FramePDU: 249, MaxPDU: 249, FrameSize: link.DEPFrame}, PerByte: 100 * time.Microsecond}
}

// Tap links two devices until the air is cut or either side drops the link. The
// function that it returns waits for that.
func Tap(air *linktest.Air, initiator, target *Device) (wait func()) {
	var ends sync.WaitGroup
	run := func(d *Device, l link.Link) {
		s, life := d.Stack, d.life
		ends.Add(1)
		d.running.Go(func() {
			defer ends.Done()
			defer air.Cut()
			_ = s.Serve(life, l)
		})
	}
	a, b := air.Ends()
	run(initiator, a)
	run(target, b)
	return ends.Wait
}

// Join makes a certificate the device's only one.
func (d *Device) Join(c *cert.Certificate) {
	d.t.Helper()
	if err := d.Broker.JoinFleet(context.Background(), access.Caller{}, c.String(), false); err != nil {
		d.t.Fatal(err)
	}
}

// Revoke gives the device a revocation, as nfcsec fleet revoke does.
func (d *Device) Revoke(r cert.Revocation) error {
	_, err := d.Broker.Revoke(context.Background(), access.Caller{}, base64.StdEncoding.EncodeToString(r.Raw))
	return err
}
