package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// A device is a Wi-Fi radio or a wired port, as NetworkManager showed it at one moment.
type device struct {
	path  dbus.ObjectPath
	name  string // the kernel's
	state uint32
}

// devices returns those of one type. The one that is furthest on its way to a network comes first.
func (m *Manager) devices(ctx context.Context, deviceType uint32) (list []device, _ error) {
	root, err := m.properties(ctx, rootPath, busName)
	for _, path := range value[[]dbus.ObjectPath](root, "Devices") {
		all, _ := m.properties(ctx, path, deviceInterface) // The device may have gone.
		if value[uint32](all, "DeviceType") == deviceType {
			list = append(list, device{path, value[string](all, "Interface"), value[uint32](all, "State")})
		}
	}
	slices.SortStableFunc(list, func(a, b device) int { return cmp.Compare(b.state, a.state) })
	return list, err
}

const howToManage = "remove it from /etc/network/interfaces, netplan's other renderer or unmanaged-devices in the image"

func (m *Manager) findRadio(ctx context.Context) (device, error) {
	all, err := m.devices(ctx, deviceTypeWiFi)
	switch {
	case err != nil:
		return device{}, err
	case len(all) == 0:
		return device{}, plan.Fail(plan.NoDevice, "the board has no Wi-Fi device; plug one in, add its driver and firmware to the image, or give --wired")
	case all[0].state == stateUnmanaged:
		return device{}, plan.Fail(plan.NoDevice, "NetworkManager does not manage the board's Wi-Fi device; "+howToManage)
	}
	return all[0], nil
}

// CheckRadio fails unless the board has a Wi-Fi device that it can use.
func (m *Manager) CheckRadio(ctx context.Context) error {
	_, err := m.findRadio(ctx)
	return err
}

// findPort returns a wired port that has a cable. NetworkManager calls any other unavailable.
func (m *Manager) findPort(ctx context.Context) (device, error) {
	all, err := m.devices(ctx, deviceTypeWired)
	switch {
	case err != nil:
		return device{}, err
	case len(all) == 0:
		return device{}, plan.Fail(plan.NoCable, "the board has no wired port; plug one in, or add its driver to the image")
	case all[0].state == stateUnmanaged:
		return device{}, plan.Fail(plan.NoCable, "NetworkManager does not manage the board's wired port; "+howToManage)
	case all[0].state < stateDisconnected:
		return device{}, plan.Fail(plan.NoCable, "no wired port of the board has a link; plug the cable in at both ends")
	}
	return all[0], nil
}

// HasCable reports whether a wired port could be set up now.
func (m *Manager) HasCable(ctx context.Context) bool {
	_, err := m.findPort(ctx)
	return err == nil
}

var errHardBlocked = plan.Fail(plan.RadioBlocked, "the board's Wi-Fi radio is blocked by a switch or by its firmware; turn that on")

// SwitchOn unblocks the radio for good, and waits until the device can scan.
func (m *Manager) SwitchOn(ctx context.Context) error {
	if err := m.call(ctx, rootPath, "org.freedesktop.DBus.Properties.Set", busName, "WirelessEnabled", dbus.MakeVariant(true)).Err; err != nil {
		return err
	}
	ready, err := await(ctx, readyTimeout, func() (bool, error) {
		root, rootErr := m.properties(ctx, rootPath, busName)
		if rootErr == nil && !value[bool](root, "WirelessHardwareEnabled") {
			return false, errHardBlocked
		}
		radio, err := m.findRadio(ctx)
		return radio.state >= stateDisconnected, errors.Join(rootErr, err)
	})
	if err == nil && !ready {
		return plan.Fail(plan.NoDevice, fmt.Sprintf("the board's Wi-Fi device did not come up within %v; check that the image has its firmware and wpa_supplicant", readyTimeout))
	}
	return err
}

// Addresses returns the board's, without those that hold only on the link. The addresses on Wi-Fi
// come first, unless wiredFirst is true. Each device's IPv4 addresses come before its others.
func (m *Manager) Addresses(ctx context.Context, wiredFirst bool) (list []netip.Addr) {
	types := []uint32{deviceTypeWiFi, deviceTypeWired}
	if wiredFirst {
		slices.Reverse(types)
	}
	for _, deviceType := range types {
		all, _ := m.devices(ctx, deviceType) // Without NetworkManager no address is known.
		for _, d := range all {
			list = append(list, m.addressesOf(ctx, d)...)
		}
	}
	return list
}

func (m *Manager) addressesOf(ctx context.Context, d device) (list []netip.Addr) {
	all, _ := m.properties(ctx, d.path, deviceInterface) // A device that has gone has none.
	for _, family := range []string{"4", "6"} {
		path := value[dbus.ObjectPath](all, "Ip"+family+"Config")
		if !isObject(path) {
			continue
		}
		config, _ := m.properties(ctx, path, busName+".IP"+family+"Config")
		for _, entry := range value[[]properties](config, "AddressData") {
			address, err := netip.ParseAddr(value[string](entry, "address"))
			if err == nil && !address.IsLinkLocalUnicast() {
				list = append(list, address)
			}
		}
	}
	return list
}

// noObject is the path by which NetworkManager means none.
const noObject dbus.ObjectPath = "/"

func isObject(path dbus.ObjectPath) bool { return path != "" && path != noObject }

// profileInUse returns "" if the device has none.
func (m *Manager) profileInUse(ctx context.Context, d device) dbus.ObjectPath {
	all, _ := m.properties(ctx, d.path, deviceInterface) // The next call reports an error.
	path := value[dbus.ObjectPath](all, "ActiveConnection")
	if !isObject(path) {
		return ""
	}
	active, _ := m.properties(ctx, path, busName+".Connection.Active")
	return value[dbus.ObjectPath](active, "Connection")
}

// activate starts a device on its way to a network. For noObject, NetworkManager chooses the profile.
func (m *Manager) activate(ctx context.Context, profile dbus.ObjectPath, d device) error {
	return m.call(ctx, rootPath, busName+".ActivateConnection", profile, d.path, noObject).Err
}
