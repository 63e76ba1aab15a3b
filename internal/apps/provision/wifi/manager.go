// Package wifi drives NetworkManager over D-Bus, and sets the kernel's country.
package wifi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
)

const (
	busName  = "org.freedesktop.NetworkManager"
	rootPath = dbus.ObjectPath("/org/freedesktop/NetworkManager")

	deviceInterface   = busName + ".Device"
	wirelessInterface = deviceInterface + ".Wireless"

	deviceTypeWiFi = 2

	// A device's states, in the order in which it passes them.
	stateUnmanaged    = 10
	stateDisconnected = 30
	stateIPConfig     = 70
	stateActivated    = 100

	callTimeout = 30 * time.Second
	// readyTimeout is how long a radio may take to come up.
	readyTimeout = 30 * time.Second
	checkPeriod  = 200 * time.Millisecond
)

type properties = map[string]dbus.Variant

// A Manager is a connection to NetworkManager.
type Manager struct {
	bus    *dbus.Conn
	sync   func()
	device dbus.ObjectPath // once FindDevice has succeeded

	lastHidden []byte // the name of the network that was last found to be hidden
}

// New returns a Manager. The function sync must wait until NetworkManager's files are on disk.
func New(bus *dbus.Conn, sync func()) *Manager { return &Manager{bus: bus, sync: sync} }

func (m *Manager) call(ctx context.Context, path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	call := m.bus.Object(busName, path).CallWithContext(ctx, method, 0, args...)
	switch refusal, _ := errors.AsType[dbus.Error](call.Err); {
	case call.Err == nil:
	case refusal.Name == "org.freedesktop.DBus.Error.ServiceUnknown", refusal.Name == "org.freedesktop.DBus.Error.NameHasNoOwner":
		call.Err = errors.New("NetworkManager is not running on the board; enable it in the image")
	case errors.Is(call.Err, context.DeadlineExceeded):
		call.Err = fmt.Errorf("NetworkManager did not answer within %v; restart the board", callTimeout)
	default:
		call.Err = fmt.Errorf("NetworkManager says: %w", call.Err)
	}
	return call
}

func (m *Manager) properties(ctx context.Context, path dbus.ObjectPath, iface string) (all properties, err error) {
	err = m.call(ctx, path, "org.freedesktop.DBus.Properties.GetAll", iface).Store(&all)
	return all, err
}

// value returns the zero value for a property that is missing.
func value[T bool | byte | int32 | uint32 | int64 | string | []byte | dbus.ObjectPath | []dbus.ObjectPath | []properties](all properties, name string) T {
	v, _ := all[name].Value().(T)
	return v
}

// await calls done until it is true, and reports false if it was not within the limit.
func await(ctx context.Context, limit time.Duration, done func() (bool, error)) (bool, error) {
	for deadline := time.Now().Add(limit); ; (&backoff.Delay{Min: checkPeriod, Max: checkPeriod}).Sleep(ctx) {
		if ok, err := done(); ok || err != nil || ctx.Err() != nil || time.Now().After(deadline) {
			return ok, cmp.Or(err, context.Cause(ctx))
		}
	}
}

// FindDevice chooses the Wi-Fi device that is furthest on its way to a network.
func (m *Manager) FindDevice(ctx context.Context) error {
	root, err := m.properties(ctx, rootPath, busName)
	if err != nil {
		return err
	}
	var best uint32
	for _, path := range value[[]dbus.ObjectPath](root, "Devices") {
		device, _ := m.properties(ctx, path, deviceInterface) // It may have gone.
		if state := value[uint32](device, "State"); value[uint32](device, "DeviceType") == deviceTypeWiFi && state > best {
			m.device, best = path, state
		}
	}
	switch best {
	case 0:
		return plan.Fail(plan.NoDevice, "the board has no Wi-Fi device; plug one in, or add its driver and firmware to the image")
	case stateUnmanaged:
		return plan.Fail(plan.NoDevice, "NetworkManager does not manage the board's Wi-Fi device; remove it from /etc/network/interfaces or unmanaged-devices in the image")
	}
	return nil
}

var errHardBlocked = plan.Fail(plan.RadioBlocked, "the board's Wi-Fi radio is blocked by a switch or by its firmware; turn that on")

// SwitchOn unblocks the radio for good, and waits until the device can scan.
func (m *Manager) SwitchOn(ctx context.Context) error {
	if err := m.call(ctx, rootPath, "org.freedesktop.DBus.Properties.Set", busName, "WirelessEnabled", dbus.MakeVariant(true)).Err; err != nil {
		return err
	}
	ready, err := await(ctx, readyTimeout, func() (bool, error) {
		root, rootErr := m.properties(ctx, rootPath, busName)
		device, err := m.properties(ctx, m.device, deviceInterface)
		if rootErr == nil && !value[bool](root, "WirelessHardwareEnabled") {
			return false, errHardBlocked
		}
		return value[uint32](device, "State") >= stateDisconnected, cmp.Or(rootErr, err)
	})
	if err == nil && !ready {
		return plan.Fail(plan.NoDevice, fmt.Sprintf("the board's Wi-Fi device did not come up within %v; check that the image has its firmware and wpa_supplicant", readyTimeout))
	}
	return err
}

// Addresses returns the Wi-Fi device's, IPv4 first, without those that hold only on the link.
func (m *Manager) Addresses(ctx context.Context) (list []string) {
	device, _ := m.properties(ctx, m.device, deviceInterface) // Without a device there are none.
	for _, family := range []string{"4", "6"} {
		if path := value[dbus.ObjectPath](device, "Ip"+family+"Config"); len(path) > 1 {
			config, _ := m.properties(ctx, path, busName+".IP"+family+"Config")
			for _, entry := range value[[]properties](config, "AddressData") {
				if address, err := netip.ParseAddr(value[string](entry, "address")); err == nil && !address.IsLinkLocalUnicast() {
					list = append(list, address.String())
				}
			}
		}
	}
	return list
}
