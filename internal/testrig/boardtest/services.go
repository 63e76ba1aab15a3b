package boardtest

import (
	"fmt"
	"maps"
	"slices"

	"github.com/godbus/dbus/v5"
)

// NetworkManager's objects.
const (
	managerPath dbus.ObjectPath = "/org/freedesktop/NetworkManager"

	devicePath  = managerPath + "/Devices/1"
	activePath  = managerPath + "/ActiveConnection/1"
	addressPath = managerPath + "/IP4Config/1"
	homePath    = managerPath + "/AccessPoint/1"
	cafePath    = managerPath + "/AccessPoint/2"
)

// NetworkManager's numbers.
const (
	disconnected, configuring, gettingAddress, activated, failed uint32 = 30, 50, 70, 100, 120

	wifiDevice uint32 = 2
	noSecrets  uint32 = 7
	flagPSK    uint32 = 0x100
	toDisk     uint32 = 1
)

type properties = map[string]dbus.Variant

// A profile is a network that NetworkManager has been given.
type profile struct {
	settings map[string]properties
	onDisk   bool
}

func (p profile) network() string {
	name, _ := p.settings["802-11-wireless"]["ssid"].Value().([]byte)
	return string(name)
}

// call carries out a method of any service. The caller holds the lock.
func (m *Machine) call(path dbus.ObjectPath, method string, args body) (body, error) {
	switch method {
	case "AddMatch", "RemoveMatch", "Set":
		return nil, nil
	case "GetAll":
		return body{m.properties(path)}, nil
	case "RequestScan":
		m.counter++
		return nil, nil
	case "ListConnections":
		return body{slices.Sorted(maps.Keys(m.profiles))}, nil
	case "AddConnection2":
		path = m.newPath(managerPath + "/Settings")
		return body{path, properties{}}, m.store(path, args)
	case "Update2":
		return body{properties{}}, m.store(path, args)
	case "GetSettings":
		return body{m.profiles[path].settings}, nil
	case "Delete":
		delete(m.profiles, path)
		return nil, nil
	case "ActivateConnection":
		m.activate(args[0].(dbus.ObjectPath))
		return body{activePath}, nil
	case "SetStaticHostname":
		return nil, dbus.Store(args, &m.hostName, new(bool))
	case "EnableUnitFiles":
		return body{true, []unitChange{}}, nil
	case "DisableUnitFiles":
		return body{[]unitChange{}}, nil
	case "RestartUnit", "StopUnit":
		m.sshRuns = method == "RestartUnit"
		job := m.newPath("/org/freedesktop/systemd1/job")
		m.emit("/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager.JobRemoved", body{uint32(1), job, args[0], "done"})
		return body{job}, nil
	}
	return nil, fmt.Errorf("the stand-in has no method %s", method)
}

type unitChange struct{ Kind, File, Target string }

func (m *Machine) newPath(folder dbus.ObjectPath) dbus.ObjectPath {
	m.counter++
	return dbus.ObjectPath(fmt.Sprintf("%s/%d", folder, m.counter))
}

func (m *Machine) store(path dbus.ObjectPath, args body) error {
	var p profile
	var flags uint32
	err := dbus.Store(args, &p.settings, &flags, new(properties))
	p.onDisk = flags == toDisk
	m.profiles[path] = p
	return err
}

func (m *Machine) properties(path dbus.ObjectPath) properties {
	v := dbus.MakeVariant
	switch path {
	case managerPath:
		return properties{"Devices": v([]dbus.ObjectPath{devicePath}), "WirelessHardwareEnabled": v(true)}
	case devicePath:
		device := properties{"DeviceType": v(wifiDevice), "State": v(disconnected), "LastScan": v(m.counter), "AccessPoints": v([]dbus.ObjectPath{homePath, cafePath})}
		if _, joined := m.profiles[m.active]; joined {
			maps.Copy(device, properties{"State": v(activated), "ActiveConnection": v(activePath), "Ip4Config": v(addressPath)})
		}
		return device
	case activePath:
		return properties{"Connection": v(m.active)}
	case addressPath:
		return properties{"AddressData": v([]properties{{"address": v(Address)}})}
	case homePath:
		return properties{"Ssid": v([]byte(Network)), "Strength": v(byte(90)), "RsnFlags": v(flagPSK)}
	case cafePath:
		return properties{"Ssid": v([]byte(OpenNetwork)), "Strength": v(byte(60))}
	}
	return properties{}
}

// activate takes the device through the states of a join.
func (m *Machine) activate(path dbus.ObjectPath) {
	enter := func(state, reason uint32) {
		m.emit(devicePath, "org.freedesktop.NetworkManager.Device.StateChanged", body{state, uint32(0), reason})
	}
	p := m.profiles[path]
	password, _ := p.settings["802-11-wireless-security"]["psk"].Value().(string)
	enter(configuring, 0)
	if p.network() == Network && password != Password {
		m.active = "/"
		enter(failed, noSecrets)
		return
	}
	m.active = path
	enter(gettingAddress, 0)
	enter(activated, 0)
}
