// Package network gives a board its Wi-Fi or wired network. It drives NetworkManager over D-Bus.
package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
)

const (
	busName  = "org.freedesktop.NetworkManager"
	rootPath = dbus.ObjectPath("/org/freedesktop/NetworkManager")

	deviceInterface   = busName + ".Device"
	wirelessInterface = deviceInterface + ".Wireless"

	deviceTypeWired, deviceTypeWiFi uint32 = 1, 2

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

// A System is what a Manager uses of a board, apart from the bus.
type System struct {
	Radio Radio
	// Answers reports whether a host on a device's own link answers to an address.
	Answers func(ctx context.Context, device string, host netip.Addr) (bool, error)
	// Sync waits until all that any program has written is on disk.
	Sync func()
}

// A Manager is a connection to NetworkManager. Only Addresses and HasCable may be called beside another method.
type Manager struct {
	System
	bus      *dbus.Conn
	caFolder string

	country    string // the last that SetCountry was given
	lastHidden []byte // the name of the network that was last found to be hidden
}

// New returns a Manager, which keeps the CA files of networks in a folder.
func New(bus *dbus.Conn, system System, caFolder string) *Manager {
	return &Manager{System: system, bus: bus, caFolder: caFolder}
}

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
