// Package adapter is the transport for real NFC controllers. It powers each one,
// polls for a peer, brings a link up, and starts again when the link ends.
package adapter

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/backoff"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// A Manager runs one goroutine for each adapter that is present and wanted.
type Manager struct {
	names []string // all adapters if empty
	role  link.Role
	log   *slog.Logger
	dial  func() (kernel, error)

	running map[uint32]func() // stops the adapter with that index
}

// NewManager returns a manager for the named adapters, or for all.
func NewManager(names []string, role link.Role, log *slog.Logger) *Manager {
	return &Manager{names: names, role: role, log: log, dial: dialLinux, running: map[uint32]func(){}}
}

// Run drives adapters as they come and go, until ctx ends.
func (m *Manager) Run(ctx context.Context, host link.Host) {
	for _, name := range m.names {
		m.reportAbsent(host, name)
	}
	retry := backoff.Delay{Min: 100 * time.Millisecond, Max: 2 * time.Second}
	for last := ""; ctx.Err() == nil; retry.Sleep(ctx) {
		if err := m.watch(ctx, host); ctx.Err() == nil && err.Error() != last {
			last = err.Error()
			m.log.Warn("no NFC adapter can be used", "error", err)
		}
	}
}

func (m *Manager) watch(ctx context.Context, host link.Host) error {
	k, err := m.dial()
	if err != nil {
		return err
	}
	defer k.Close()
	events, err := k.subscribe()
	if err != nil {
		return err
	}
	defer events.Close()
	defer m.stopAllBut(nil)
	for err = m.sync(ctx, k, host); err == nil; {
		var e nfcnl.Event
		e, err = events.Next(ctx)
		if e.Kind == nfcnl.DeviceRemoved { // Its index may already belong to a new adapter.
			m.stop(e.Device)
		}
		if e.Kind == nfcnl.DeviceAdded || errors.Is(err, nfcnl.ErrOverflow) {
			err = m.sync(ctx, k, host)
		}
	}
	return err
}

// sync makes the running adapters match the kernel's list.
func (m *Manager) sync(ctx context.Context, k kernel, host link.Host) error {
	devices, err := k.Devices()
	if err != nil {
		return err
	}
	m.stopAllBut(devices)
	for _, d := range devices {
		if m.running[d.Index] == nil && (len(m.names) == 0 || slices.Contains(m.names, d.Name)) {
			m.start(ctx, host, d)
		}
	}
	return nil
}

func (m *Manager) start(ctx context.Context, host link.Host, d nfcnl.Device) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		(&adapter{device: d, role: m.role, host: host}).run(ctx, m.dial)
	}()
	m.running[d.Index] = func() {
		cancel()
		<-done
		if len(m.names) == 0 {
			host.Forget(d.Name)
		} else {
			m.reportAbsent(host, d.Name)
		}
	}
}

func (m *Manager) reportAbsent(host link.Host, name string) {
	host.Report(link.Status{Adapter: name, Role: m.role, State: link.Absent})
}

func (m *Manager) stop(index uint32) {
	if stop := m.running[index]; stop != nil {
		stop()
		delete(m.running, index)
	}
}

func (m *Manager) stopAllBut(devices []nfcnl.Device) {
	for index := range m.running {
		if !slices.ContainsFunc(devices, func(d nfcnl.Device) bool { return d.Index == index }) {
			m.stop(index)
		}
	}
}
