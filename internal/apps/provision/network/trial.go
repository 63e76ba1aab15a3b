package network

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// A Trial is a network that the board has joined, and has not yet stored. It must be kept or undone.
type Trial struct {
	manager  *Manager
	settings plan.Settings
	progress func(string)

	device   device
	previous dbus.ObjectPath // the profile that the device had in use, if any
	mayLeave bool            // the device may have left that profile
	profile  profile
	path     dbus.ObjectPath // the profile's, once NetworkManager has it
}

// Try joins a network. If that fails, the board goes back to the one that it had.
func (m *Manager) Try(ctx context.Context, s plan.Settings, progress func(string)) (*Trial, error) {
	t := &Trial{manager: m, settings: s, progress: progress}
	if err := t.run(ctx); err != nil {
		t.Undo(ctx)
		return nil, err
	}
	return t, nil
}

func (t *Trial) run(ctx context.Context) error {
	begin := t.beginWiFi
	if t.settings.Wired {
		begin = t.beginWired
	}
	if err := begin(ctx); err != nil {
		return err
	}
	v4, v6, err := t.settings.Families()
	if err != nil {
		return err
	}
	t.profile.setAddressing(v4, v6)
	added := t.manager.call(ctx, settingsPath, settingsInterface+".AddConnection2", t.profile.asTrial(), inMemory, properties{})
	if err := added.Store(&t.path, new(properties)); err != nil {
		return err
	}
	t.mayLeave = true
	if err := t.join(ctx); err != nil {
		return err
	}
	if err := t.checkFixed(ctx, v4); err != nil {
		return err
	}
	return t.checkFixed(ctx, v6)
}

// name is what messages call the network.
func (t *Trial) name() string {
	if t.settings.Wired {
		return "the wired network on " + t.device.name
	}
	return fmt.Sprintf("the network %q", t.settings.Network)
}

func (t *Trial) beginWired(ctx context.Context) (err error) {
	t.device, err = t.manager.findPort(ctx)
	if err != nil {
		return err
	}
	t.previous = t.manager.profileInUse(ctx, t.device)
	t.profile = newWiredProfile(t.device.name)
	t.progress("joining " + t.name())
	return nil
}

func (t *Trial) beginWiFi(ctx context.Context) (err error) {
	m, s := t.manager, t.settings
	t.device, err = m.findRadio(ctx)
	if err != nil {
		return err
	}
	t.previous = m.profileInUse(ctx, t.device)
	t.progress(fmt.Sprintf("looking for %q", s.Network))
	seen, err := t.search(ctx)
	if err != nil {
		return err
	}
	kind, err := seen.choose(s)
	if err != nil {
		return err
	}
	// A hidden network that has answered once shows in every scan for a while.
	s.Hidden = s.Hidden || seen.hidden || bytes.Equal(s.Network, m.lastHidden) || m.isStoredAsHidden(ctx, s.Network)
	if s.Hidden {
		m.lastHidden = s.Network
	}
	t.profile = newWiFiProfile(s)
	switch kind {
	case plan.WPA2, plan.WPA3:
		err = t.profile.setPassword(s, kind)
	case plan.EAP:
		err = t.profile.setLogin(s, m.caFolder)
	}
	if err == nil {
		t.progress(fmt.Sprintf("joining %q (%s)", s.Network, kind))
	}
	return err
}

// search looks for the network, if need be without the present access point's country.
func (t *Trial) search(ctx context.Context) (sighting, error) {
	m := t.manager
	seen, err := m.find(ctx, t.device, t.settings.Network)
	if err != nil || len(seen.kinds) > 0 {
		return seen, err
	}
	t.mayLeave, err = m.leaveForeignRules(ctx, t.device)
	if err != nil || !t.mayLeave {
		return seen, err
	}
	t.progress("looking again, away from an access point that announces another country")
	return m.find(ctx, t.device, t.settings.Network)
}

// checkFixed tests a family's fixed addresses. NetworkManager would take any, on any network.
func (t *Trial) checkFixed(ctx context.Context, f plan.Family) error {
	for _, address := range f.Addresses {
		isSet, err := await(ctx, neighbourTimeout, func() (bool, error) {
			return slices.Contains(t.manager.addressesOf(ctx, t.device), address.Addr()), nil
		})
		if err != nil {
			return err
		}
		if !isSet {
			return t.addressInUse()
		}
	}
	if !f.Gateway.IsValid() {
		return nil
	}
	answers, err := t.manager.Answers(ctx, t.device.name, f.Gateway)
	if err != nil {
		return fmt.Errorf("the board cannot ask for the gateway %v: %w", f.Gateway, err)
	}
	if !answers {
		return plan.Fail(plan.NoAddress, fmt.Sprintf("the gateway %v does not answer on %s; check the address and the gateway", f.Gateway, t.name()))
	}
	return nil
}

func (t *Trial) addressInUse() error {
	return plan.Fail(plan.NoAddress, fmt.Sprintf("the board could not take the fixed address on %s, as happens when another device has it; choose a free one", t.name()))
}

// Undo goes back to the earlier network, even if ctx has ended.
func (t *Trial) Undo(ctx context.Context) {
	ctx = context.WithoutCancel(ctx)
	m := t.manager
	if t.path != "" {
		m.call(ctx, t.path, profileInterface+".Delete") // What is left goes at the next start.
	}
	if t.mayLeave && t.previous != "" {
		_ = m.activate(ctx, t.previous, t.device) // NetworkManager goes on trying it by itself.
	}
	_ = m.removeUnusedCAs(ctx) // The next trial tries again.
}

// Keep stores the network, and only then removes the one of its type that an earlier set-up stored.
func (t *Trial) Keep(ctx context.Context) error {
	m := t.manager
	if err := m.call(ctx, t.path, profileInterface+".Update2", t.profile.asKept(), toDisk, properties{}).Err; err != nil {
		t.Undo(ctx)
		return plan.Fail(plan.CannotStore, fmt.Sprintf("the network works, but the board cannot store it (%v); make /etc/NetworkManager/system-connections writable in the image, or check the card", err))
	}
	m.Sync() // NetworkManager does not wait for the disk.
	return m.remove(ctx, func(path dbus.ObjectPath, p profile) bool {
		return path != t.path && p.name() == keptName && p.kind() == t.profile.kind()
	})
}

// DropTrials undoes what a service that was killed in a trial has left.
func (m *Manager) DropTrials(ctx context.Context) error {
	if err := m.remove(ctx, func(_ dbus.ObjectPath, p profile) bool { return p.name() == trialName }); err != nil {
		return err
	}
	radios, err := m.devices(ctx, deviceTypeWiFi)
	for _, radio := range radios {
		all, _ := m.properties(ctx, radio.path, deviceInterface) // The device may have gone.
		wasDisconnected := all["Autoconnect"].Value() == false
		if wasDisconnected {
			_ = m.activate(ctx, noObject, radio) // It fails if the board has no network to go back to.
		}
	}
	return err
}
