package busserver

import (
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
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
	return objectsOf(status), changed
}

func objectsOf(status report.Status) objects {
	v := dbus.MakeVariant
	all := objects{root: {managerInterface, properties{
		"ID": v(status.ID), "Label": v(status.Label), "Version": v(version.String()), "Services": v(status.Services), "Problems": v(status.Problems),
	}}}
	for _, a := range status.Adapters {
		all[pathOf(a.Name)] = object{adapterInterface, properties{
			"Name": v(a.Name), "Powered": v(a.Powered), "Role": v(a.Role), "State": v(a.State), "LastError": v(a.Error), "Framing": v(a.Framing),
		}}
	}
	for _, p := range status.Peers {
		all[pathOf(p.Key)] = object{peerInterface, properties{
			"ID": v(p.ID), "Label": v(p.Label), "LabelClaimed": v(p.Claimed), "Suite": v(p.Suite), "Paired": v(p.Paired), "PostQuantum": v(p.PostQuantum),
			"Allow": v(p.Allow), "WantsToPair": v(p.WantsToPair), "State": v(p.State), "Adapter": v(pathOf(p.Adapter)),
		}}
	}
	for _, c := range slices.Concat(status.Ended, status.Channels) {
		all[pathOf(c.Key)] = object{channelInterface, properties{
			"Service": v(c.Service), "PeerID": v(c.Peer), "State": v(c.State), "Reason": v(c.Reason),
			"BytesSent": v(c.Sent), "BytesDelivered": v(c.Delivered), "BytesReceived": v(c.Received),
		}}
	}
	return all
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

// publish signals all that has changed.
func (s *server) publish() (changed <-chan struct{}) {
	s.publishMu.Lock()
	defer s.publishMu.Unlock()
	return s.signalChanges()
}

// withCurrent publishes, and calls answer before any later signal can be sent. A reply
// that is sent from there is never older than a signal that came before it.
func (s *server) withCurrent(answer func(objects) error) error {
	s.publishMu.Lock()
	defer s.publishMu.Unlock()
	s.signalChanges()
	return answer(s.published)
}

// signalChanges needs publishMu. A failure to send means that the bus has gone.
func (s *server) signalChanges() (changed <-chan struct{}) {
	status, changed := s.broker.Status()
	now := objectsOf(status)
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
	for _, p := range status.Peers {
		if wanted := s.published[pathOf(p.Key)].properties["WantsToPair"]; p.WantsToPair && wanted.Value() != true {
			_ = s.conn.Emit(root, managerInterface+".PairingRequested", pathOf(p.Key))
		}
	}
	if status.TrustChanges != s.trustChanges {
		_ = s.conn.Emit(root, managerInterface+".TrustChanged")
	}
	s.published, s.trustChanges = now, status.TrustChanges
	return changed
}
