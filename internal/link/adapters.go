package link

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/throttle"
)

// Adapters is the daemon's [Registry].
type Adapters struct {
	log      *slog.Logger
	problems *throttle.Log // A stranger can cause them.
	onChange func()

	mu              sync.Mutex
	status          map[string]Status
	defaultRole     Role
	rules           map[string]RoleRule        // of each adapter's transport
	overrides       map[string]AdapterSettings // an empty Role means that of the rule
	settingsChanged chan struct{}              // closed and replaced at each change
}

// NewAdapters returns an empty registry. It calls onChange, with no lock held,
// whenever List may have changed.
func NewAdapters(log *slog.Logger, onChange func()) *Adapters {
	return &Adapters{
		log: log, problems: throttle.New(log, "adapter problems"), onChange: onChange,
		status: map[string]Status{}, rules: map[string]RoleRule{}, overrides: map[string]AdapterSettings{}, settingsChanged: make(chan struct{}),
	}
}

func (a *Adapters) update(change func()) {
	a.mu.Lock()
	change()
	a.mu.Unlock()
	a.onChange()
}

// Report implements Registry. An error that repeats is logged once.
func (a *Adapters) Report(s Status) { a.update(func() { a.record(s) }) }

func (a *Adapters) record(s Status) {
	old := a.status[s.Adapter]
	switch {
	case s.Err == nil && old.State == Blocked: // rfkill was lifted, so clear the adapter's error.
	case s.Err == nil && old.State == Absent && s.State != Absent: // It is no longer missing.
	case s.Err == nil, errors.Is(s.Err, ErrLost):
		s.Err = old.Err
	case old.Err == nil || old.Err.Error() != s.Err.Error():
		a.problems.LogAttrs(context.Background(), slog.LevelWarn, "adapter problem", slog.String("adapter", s.Adapter), slog.String("error", s.Err.Error()))
	}
	if s.State != old.State {
		a.log.Debug("adapter state", "adapter", s.Adapter, "state", s.State)
	}
	a.status[s.Adapter] = s
}

// ReportError records a failure that leaves the adapter's state as it is.
func (a *Adapters) ReportError(adapter string, err error) {
	a.update(func() {
		if s, ok := a.status[adapter]; ok {
			s.Err = err
			a.record(s)
		}
	})
}

// ClearError forgets an adapter's last error, once a peer has linked through it.
func (a *Adapters) ClearError(adapter string) {
	a.update(func() {
		if s, ok := a.status[adapter]; ok {
			s.Err = nil
			a.status[adapter] = s
		}
	})
}

// Forget implements Registry.
func (a *Adapters) Forget(adapter string) { a.update(func() { delete(a.status, adapter) }) }

// Settings implements Registry.
func (a *Adapters) Settings(adapter string) (AdapterSettings, <-chan struct{}) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.settingsOf(adapter), a.settingsChanged
}

func (a *Adapters) settingsOf(adapter string) AdapterSettings {
	s := a.overrides[adapter]
	s.Role = cmp.Or(s.Role, a.rules[adapter].Role, a.defaultRole)
	return s
}

// SetDefaultRole sets the role of every adapter that has not been given its own.
func (a *Adapters) SetDefaultRole(role Role) {
	a.update(func() {
		a.defaultRole = role
		a.notifySettings()
	})
}

// Override changes one adapter's settings until the daemon restarts.
func (a *Adapters) Override(adapter string, change func(*AdapterSettings)) {
	a.update(func() {
		s := a.overrides[adapter]
		change(&s)
		a.overrides[adapter] = s
		a.notifySettings()
	})
}

func (a *Adapters) notifySettings() {
	close(a.settingsChanged)
	a.settingsChanged = make(chan struct{})
}

// List describes the adapters, by name. It is never nil.
func (a *Adapters) List() []report.Adapter {
	a.mu.Lock()
	defer a.mu.Unlock()
	list := []report.Adapter{}
	for _, name := range slices.Sorted(maps.Keys(a.status)) {
		status, settings := a.status[name], a.settingsOf(name)
		entry := report.Adapter{Name: name, Role: string(settings.Role), State: string(status.State), Powered: !settings.Off, Hardware: status.Hardware, Framing: string(status.Framing)}
		if status.Err != nil {
			entry.Error = status.Err.Error()
			entry.Problem = problemOf(status.Err)
		}
		list = append(list, entry)
	}
	return list
}

func problemOf(err error) report.Problem {
	if errors.Is(err, os.ErrPermission) {
		return report.Denied
	}
	problem, _ := errors.AsType[report.Problem](err)
	return problem
}
