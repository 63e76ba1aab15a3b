package boardtest

import (
	"fmt"
	"maps"
	"slices"

	"github.com/godbus/dbus/v5"
)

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
		device := args[1].(dbus.ObjectPath)
		m.activate(args[0].(dbus.ObjectPath), device)
		return body{device + activePart}, nil
	case "Disconnect":
		*m.inUse(path) = "/"
		return nil, nil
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
