package dbus

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/version"
)

type properties = map[string]dbus.Variant

// An object has one interface of ours.
type object struct {
	iface      string
	properties properties
}

type objects map[dbus.ObjectPath]object

func pathOf(key string) dbus.ObjectPath { return root + "/" + dbus.ObjectPath(key) }

func keyOf(path dbus.ObjectPath) string { return strings.TrimPrefix(string(path), string(root)+"/") }

// describe turns the broker's status into objects.
func (s *server) describe() (objects, <-chan struct{}) {
	status, changed := s.broker.Status()
	v := dbus.MakeVariant
	all := objects{root: {managerInterface, properties{
		"ID": v(status.ID), "Label": v(status.Label), "Version": v(version.String()), "Services": v(status.Services),
	}}}
	for _, a := range status.Adapters {
		all[pathOf(a.Name)] = object{adapterInterface, properties{
			"Name": v(a.Name), "Powered": v(a.Powered), "Role": v(a.Role), "State": v(a.State), "LastError": v(a.Error), "Framing": v(a.Framing),
		}}
	}
	for _, p := range status.Peers {
		all[pathOf(p.Key)] = object{peerInterface, properties{
			"ID": v(p.ID), "Label": v(p.Label), "LabelClaimed": v(p.Claimed), "Suite": v(p.Suite), "Paired": v(p.Paired), "State": v(p.State), "Adapter": v(pathOf(p.Adapter)),
		}}
	}
	for _, c := range slices.Concat(status.Ended, status.Channels) {
		all[pathOf(c.Key)] = object{channelInterface, properties{
			"Service": v(c.Service), "PeerID": v(c.Peer), "State": v(c.State), "Reason": v(c.Reason),
			"BytesSent": v(c.Sent), "BytesReceived": v(c.Received),
		}}
	}
	return all, changed
}

// isCount is true of the properties that change too often to signal.
func isCount(name string) bool { return strings.HasPrefix(name, "Bytes") }

func (o object) writable(name string) bool {
	return o.iface == adapterInterface && (name == "Powered" || name == "Role")
}

func (o object) interfaces() map[string]properties {
	return map[string]properties{o.iface: o.properties}
}

// children names the nodes just below path.
func (all objects) children(path dbus.ObjectPath) []string {
	names := map[string]bool{}
	for other := range all {
		if rest, ok := strings.CutPrefix(string(other), strings.TrimSuffix(string(path), "/")+"/"); ok {
			name, _, _ := strings.Cut(rest, "/")
			names[name] = true
		}
	}
	return slices.Sorted(maps.Keys(names))
}

// publish signals all that has changed. A failure means that the bus has gone.
func (s *server) publish() (changed <-chan struct{}) {
	s.publishMu.Lock()
	defer s.publishMu.Unlock()
	now, changed := s.describe()
	for _, path := range slices.Sorted(maps.Keys(now)) {
		o := now[path]
		before, existed := s.published[path]
		if !existed {
			if path != root {
				_ = s.conn.Emit(root, objectManagerInterface+".InterfacesAdded", path, o.interfaces())
			}
			continue
		}
		differences := maps.Clone(o.properties)
		maps.DeleteFunc(differences, func(name string, value dbus.Variant) bool {
			return isCount(name) || reflect.DeepEqual(value, before.properties[name])
		})
		if len(differences) > 0 {
			_ = s.conn.Emit(path, propertiesInterface+".PropertiesChanged", o.iface, differences, []string{})
		}
	}
	for _, path := range slices.Backward(slices.Sorted(maps.Keys(s.published))) {
		if _, exists := now[path]; !exists {
			_ = s.conn.Emit(root, objectManagerInterface+".InterfacesRemoved", path, []string{s.published[path].iface})
		}
	}
	s.published = now
	return changed
}

func (c *call) getManagedObjects() error {
	all, _ := c.describe()
	managed := map[dbus.ObjectPath]map[string]properties{}
	for path, o := range all {
		managed[path] = o.interfaces()
	}
	delete(managed, root)
	c.reply(managed)
	return nil
}

// object returns the one whose property is asked for.
func (c *call) object() (object, error) {
	all, _ := c.describe()
	o, iface := all[c.path], arg[string](c, 0)
	if iface != "" && iface != o.iface {
		return o, standardError("UnknownInterface", fmt.Sprintf("the properties of %s are on %s", c.path, o.iface))
	}
	if len(c.msg.Body) > 1 {
		if _, ok := o.properties[arg[string](c, 1)]; !ok {
			return o, standardError("UnknownProperty", fmt.Sprintf("%s has no property %.80q", o.iface, arg[string](c, 1)))
		}
	}
	return o, nil
}

func (c *call) get() error {
	o, err := c.object()
	if err == nil {
		c.reply(o.properties[arg[string](c, 1)])
	}
	return err
}

func (c *call) getAll() error {
	if strings.HasPrefix(arg[string](c, 0), busDriver+".") {
		c.reply(properties{})
		return nil
	}
	o, err := c.object()
	if err == nil {
		c.reply(o.properties)
	}
	return err
}

func (c *call) set() error {
	o, err := c.object()
	name, value := arg[string](c, 1), arg[dbus.Variant](c, 2)
	switch {
	case err != nil:
		return err
	case !o.writable(name):
		return standardError("PropertyReadOnly", name+" cannot be set")
	case value.Signature() != o.properties[name].Signature():
		return standardError("InvalidArgs", fmt.Sprintf("%s has the type %v", name, o.properties[name].Signature()))
	}
	cl, err := c.client()
	if err != nil {
		return err
	}
	if on, ok := value.Value().(bool); ok {
		return c.broker.SetPowered(cl.ctx, cl.caller, keyOf(c.path), on)
	}
	return c.broker.SetRole(cl.ctx, cl.caller, keyOf(c.path), value.Value().(string))
}
