// Package kernel is the transport for real NFC controllers. It powers each one,
// polls for a peer, brings a link up, and starts again when the link ends.
package kernel

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

const (
	managerLoop = "the adapter manager"

	// No event says that the machine has woken from suspend, so look this often.
	checkPeriod = 2 * time.Second

	// One command of the NCI core can take 30 s, during which every adapter's
	// commands wait. A loop is stuck only after more than two of those.
	stuckAfter = 75 * time.Second
)

var errAdapterChanged = errors.New("the adapter was unplugged, blocked or changed")

// A Manager runs one goroutine for each adapter that is present and wanted.
type Manager struct {
	names  []string // all adapters if empty
	native bool
	log    *slog.Logger
	system system

	host    link.Host
	running map[uint32]*runner // by the adapter's index
	slept   time.Duration
}

// A runConfig is what an adapter's goroutine is started with. When it changes,
// the goroutine is replaced.
type runConfig struct {
	link.AdapterSettings
	blocked error
	slept   time.Duration
}

type runner struct {
	name      string
	runConfig runConfig
	stop      func()
}

// NewManager returns a manager for the named adapters, or for all. With native,
// it runs NFC-DEP itself in place of the kernel's LLCP.
func NewManager(names []string, native bool, log *slog.Logger) *Manager {
	return &Manager{names: names, native: native, log: log, system: linuxSystem{}, running: map[uint32]*runner{}}
}

// Run drives adapters as they come and go, until ctx ends.
func (m *Manager) Run(ctx context.Context, host link.Host) {
	m.host = host
	defer host.Alive(managerLoop, 0)
	for _, name := range m.names {
		host.Report(link.Status{Adapter: name, State: link.Absent})
	}
	uevents := m.system.uevents(ctx)
	retry := backoff.Delay{Min: 100 * time.Millisecond, Max: time.Minute} // Slowly, since each try makes the kernel run modprobe.
	for last := ""; ctx.Err() == nil; {
		if err := m.watch(ctx, uevents); ctx.Err() == nil && err.Error() != last {
			last = err.Error()
			m.log.Warn("no NFC adapter can be used", "error", err)
		}
		host.Alive(managerLoop, retry.Max+stuckAfter)
		select {
		case <-uevents:
			retry.Reset()
		case <-time.After(retry.Next()):
		case <-ctx.Done():
		}
	}
}

func (m *Manager) watch(ctx context.Context, uevents <-chan struct{}) error {
	k, err := m.system.dial()
	if err != nil {
		return err
	}
	defer k.Close()
	sub, err := k.subscribe()
	if err != nil {
		return err
	}
	defer sub.Close()
	defer m.dropAllBut(nil)
	var reader sync.WaitGroup
	defer reader.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	plugs := make(chan nfcnl.Event)
	reader.Go(func() { cancel(forwardPlugs(ctx, sub, plugs)) })

	check := time.NewTicker(checkPeriod)
	defer check.Stop()
	for {
		m.host.Alive(managerLoop, stuckAfter)
		_, settingsChanged := m.host.Settings("")
		if err := m.sync(ctx, k); err != nil {
			return err
		}
		select {
		case e := <-plugs:
			if e.Kind == nfcnl.DeviceRemoved { // Its index may already belong to a new adapter.
				m.drop(e.Device)
			}
		case <-uevents:
		case <-settingsChanged:
		case <-check.C:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// forwardPlugs passes on arrivals and departures, and a zero event for an overflow.
func forwardPlugs(ctx context.Context, sub subscription, plugs chan<- nfcnl.Event) error {
	for {
		e, err := sub.Next(ctx)
		if err != nil && !errors.Is(err, nfcnl.ErrOverflow) {
			return err
		}
		if err != nil || e.Kind == nfcnl.DeviceAdded || e.Kind == nfcnl.DeviceRemoved {
			select {
			case plugs <- e:
			case <-ctx.Done():
			}
		}
	}
}

// sync makes the running adapters match the kernel's list and the user's settings.
func (m *Manager) sync(ctx context.Context, k kernel) error {
	devices, err := k.Devices()
	if err != nil {
		return err
	}
	m.dropAllBut(devices)
	if slept := m.system.slept(); slept-m.slept > time.Second {
		m.slept = slept
	}
	for _, d := range devices {
		if len(m.names) > 0 && !slices.Contains(m.names, d.Name) {
			continue
		}
		settings, _ := m.host.Settings(d.Name)
		p, old := runConfig{settings, m.system.blocked(d.Name), m.slept}, m.running[d.Index]
		if old != nil && old.runConfig == p {
			continue
		}
		if old != nil {
			old.stop()
		}
		// After a suspend, a controller that says it is powered may not be.
		m.running[d.Index] = &runner{d.Name, p, m.start(ctx, d, p, old != nil && old.runConfig.slept != p.slept)}
	}
	return nil
}

func (m *Manager) start(ctx context.Context, d nfcnl.Device, p runConfig, cycle bool) (stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	a := &adapter{device: d, role: p.Role, native: m.native, controller: m.system.identify(d), initiateNext: rand.N(2) == 0, host: m.host}
	a.hardware = a.controller.Describe()
	var running sync.WaitGroup
	switch {
	case p.Off:
		a.report(link.Off, nil)
	case p.blocked != nil:
		a.report(link.Blocked, p.blocked)
	}
	usable := !p.Off && p.blocked == nil
	running.Go(func() {
		k, err := m.system.dial() // A poll belongs to the client that started it.
		if err != nil {
			a.report(link.Down, err)
			return
		}
		defer k.Close()
		transfers := m.system.usbTransfers(d.Name)
		defer transfers.close()
		a.kernel, a.poller = timedKernel{k, a.report}, newPoller(a, transfers)
		if cycle || !usable {
			a.powerOff(ctx)
		}
		if usable {
			a.run(ctx)
		}
	})
	return func() { cancel(errAdapterChanged); running.Wait() }
}

func (m *Manager) drop(index uint32) {
	r := m.running[index]
	if r == nil {
		return
	}
	r.stop()
	delete(m.running, index)
	if len(m.names) == 0 {
		m.host.Forget(r.name)
	} else {
		m.host.Report(link.Status{Adapter: r.name, State: link.Absent})
	}
}

func (m *Manager) dropAllBut(devices []nfcnl.Device) {
	for index := range m.running {
		if !slices.ContainsFunc(devices, func(d nfcnl.Device) bool { return d.Index == index }) {
			m.drop(index)
		}
	}
}
