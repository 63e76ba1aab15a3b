package wifi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

const (
	joinTimeout = 90 * time.Second

	// Why a device has failed.
	reasonNoSecrets     = 7
	reasonNewActivation = 60
	reasonNotFound      = 53
)

// A Trial is a network that the board has joined, and has not yet stored. It must be kept or undone.
type Trial struct {
	manager  *Manager
	profile  profile
	path     dbus.ObjectPath
	previous dbus.ObjectPath // the profile that was in use, if any
}

// Try joins a network. If that fails, the board goes back to the one that it had.
func (m *Manager) Try(ctx context.Context, s plan.Settings, progress func(string)) (*Trial, error) {
	progress(fmt.Sprintf("looking for %q", s.Network))
	kinds, hidden, err := m.find(ctx, s.Network)
	if err != nil {
		return nil, err
	}
	kind, err := choose(kinds, s)
	if err != nil {
		return nil, err
	}
	// A hidden network that has answered once shows in every scan for a while.
	if s.Hidden = s.Hidden || hidden || bytes.Equal(s.Network, m.lastHidden) || m.isStoredAsHidden(ctx, s.Network); s.Hidden {
		m.lastHidden = s.Network
	}
	t := &Trial{manager: m, previous: m.profileInUse(ctx)}
	if t.profile, err = newProfile(s, kind); err != nil {
		return nil, err
	}
	if err := m.call(ctx, settingsPath, settingsInterface+".AddConnection2", t.profile.asTrial(), inMemory, properties{}).Store(&t.path, new(properties)); err != nil {
		return nil, err
	}
	progress(fmt.Sprintf("joining %q (%s)", s.Network, kind))
	if err := t.activate(ctx, s.Network, progress); err != nil {
		t.Undo(ctx)
		return nil, err
	}
	return t, nil
}

func (m *Manager) isStoredAsHidden(ctx context.Context, name []byte) bool {
	all, _ := m.profiles(ctx) // The next call reports an error.
	for _, p := range all {
		if bytes.Equal(value[[]byte](p[wirelessSection], "ssid"), name) && value[bool](p[wirelessSection], "hidden") {
			return true
		}
	}
	return false
}

func (m *Manager) profileInUse(ctx context.Context) dbus.ObjectPath {
	device, _ := m.properties(ctx, m.device, deviceInterface) // The next call reports an error.
	if path := value[dbus.ObjectPath](device, "ActiveConnection"); len(path) > 1 {
		active, _ := m.properties(ctx, path, busName+".Connection.Active")
		return value[dbus.ObjectPath](active, "Connection")
	}
	return ""
}

func (m *Manager) activate(ctx context.Context, profile dbus.ObjectPath) error {
	return m.call(ctx, rootPath, busName+".ActivateConnection", profile, m.device, dbus.ObjectPath("/")).Err
}

// activate follows the device's signals, since it shows why it failed only for a moment.
func (t *Trial) activate(ctx context.Context, name []byte, progress func(string)) error {
	m, signals := t.manager, make(chan *dbus.Signal, 256)
	match := []dbus.MatchOption{dbus.WithMatchSender(busName), dbus.WithMatchObjectPath(m.device), dbus.WithMatchInterface(deviceInterface), dbus.WithMatchMember("StateChanged")}
	for _, match := range [][]dbus.MatchOption{match, supplicantsChanges} {
		if err := m.bus.AddMatchSignal(match...); err != nil {
			return err
		}
		defer func() { _ = m.bus.RemoveMatchSignal(match...) }()
	}
	m.bus.Signal(signals)
	defer m.bus.RemoveSignal(signals)
	if err := m.activate(ctx, t.path); err != nil {
		return err
	}
	var reached uint32 // the furthest state of this activation
	for giveUp := time.After(joinTimeout); ; {
		var state, before, reason uint32
		select {
		case signal := <-signals:
			if signal == nil {
				return errors.New("the board's system bus has stopped; restart the board")
			} else if reached > 0 && refusesProof(signal) && m.offersWPA3(ctx, name) {
				return explain(name, reached, reasonNoSecrets)
			} else if signal.Path != m.device || dbus.Store(signal.Body, &state, &before, &reason) != nil {
				continue
			}
		case <-giveUp:
			return explain(name, reached, 0)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		switch {
		case reached == 0 && (state <= stateDisconnected || state >= stateActivated || reason == reasonNewActivation): // The earlier network is being left.
		case state == stateActivated && m.profileInUse(ctx) == t.path:
			return nil
		case state <= stateDisconnected || state >= stateActivated:
			return explain(name, reached, reason)
		case state > reached:
			if reached = state; state == stateIPConfig {
				progress("joined; waiting for an address")
			}
		}
	}
}

// NetworkManager reports a wrong WPA3 password as a network that it cannot find. Only
// wpa_supplicant tells of the access point's refusal.
var supplicantsChanges = []dbus.MatchOption{
	dbus.WithMatchSender("fi.w1.wpa_supplicant1"), dbus.WithMatchInterface("org.freedesktop.DBus.Properties"), dbus.WithMatchArg(0, "fi.w1.wpa_supplicant1.Interface"),
}

func refusesProof(signal *dbus.Signal) bool {
	const unspecified, challengeFailed = 1, 15 // IEEE 802.11's status codes; access points use either
	var changed properties
	if dbus.Store(signal.Body, new(string), &changed, new([]string)) != nil {
		return false
	}
	status := value[int32](changed, "AuthStatusCode")
	return status == unspecified || status == challengeFailed
}

func explain(name []byte, reached, reason uint32) error {
	fail := func(code plan.Code, format string) error { return plan.Fail(code, fmt.Sprintf(format, name)) }
	switch {
	case reason == reasonNoSecrets:
		return fail(plan.WrongPassword, "the network %q did not take the password; check it")
	case reached >= stateIPConfig:
		return fail(plan.NoAddress, "the board joined %q, but was given no address; check that network's DHCP server")
	case reason == reasonNotFound:
		return fail(plan.NotSeen, "the network %q stopped answering; move the board closer and, if it has WPA3, check the password")
	}
	return plan.Fail(plan.Failed, fmt.Sprintf("the network %q did not admit the board (NetworkManager's reason %d); check the access point's log and its list of allowed devices", name, reason))
}

// Undo goes back to the earlier network, even if ctx has ended.
func (t *Trial) Undo(ctx context.Context) {
	ctx = context.WithoutCancel(ctx)
	t.manager.call(ctx, t.path, profileInterface+".Delete") // What is left goes at the next start.
	if t.previous != "" {
		_ = t.manager.activate(ctx, t.previous) // NetworkManager goes on trying it by itself.
	}
}

// Keep stores the network, and only then removes the one that an earlier set-up stored.
func (t *Trial) Keep(ctx context.Context) error {
	m := t.manager
	if err := m.call(ctx, t.path, profileInterface+".Update2", t.profile.asKept(), toDisk, properties{}).Err; err != nil {
		return err
	}
	m.sync() // NetworkManager does not wait for the disk.
	return m.remove(ctx, func(path dbus.ObjectPath, p profile) bool { return path != t.path && p.name() == keptName })
}
