package busserver

import (
	"encoding/hex"
	"encoding/xml"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"
	"github.com/godbus/dbus/v5/introspect"
)

const (
	managerInterface = "org.nfcsec.Manager1"
	adapterInterface = "org.nfcsec.Adapter1"
	peerInterface    = "org.nfcsec.Peer1"
	channelInterface = "org.nfcsec.Channel1"
	agentInterface   = "org.nfcsec.Agent1"

	propertiesInterface    = busDriver + ".Properties"
	objectManagerInterface = busDriver + ".ObjectManager"
)

// An iface is an interface's members, for dispatch and introspection alike. Its
// properties are those that describe gives it.
type iface struct {
	name    string
	methods []method
	signals []method
}

// A method's arguments are written "s name, a{sv} options".
type method struct {
	name    string
	in, out string
	run     func(*call) error
}

// peerProtocol is the interface that every D-Bus connection has.
var peerProtocol = iface{name: busDriver + ".Peer", methods: []method{
	{"Ping", "", "", func(*call) error { return nil }},
	{"GetMachineId", "", "s machine_uuid", handleGetMachineID},
}}

// handleGetMachineID looks where libdbus does, in the same order.
func handleGetMachineID(c *call) error {
	for _, path := range []string{"/var/lib/dbus/machine-id", "/etc/machine-id"} {
		content, _ := os.ReadFile(path)
		if id, err := hex.DecodeString(strings.TrimSpace(string(content))); err == nil && len(id) == 16 {
			c.reply(hex.EncodeToString(id))
			return nil
		}
	}
	return standardError("Failed", "this machine has no ID; run systemd-machine-id-setup or dbus-uuidgen --ensure")
}

func ownInterface(name string) iface {
	return iface{name: name, methods: map[string][]method{
		managerInterface: {
			{"Connect", "s name, a{sv} options", "h descriptor, o channel", handleConnectChannel},
			{"Meet", "s name, a{sv} options", "h descriptor, o channel, b first", handleMeet},
			{"RegisterService", "s name, o agent, a{sv} options", "", handleRegisterService},
			{"UnregisterService", "s name", "", handleUnregisterService},
			{"GetSecret", "s name, a{sv} options", "ay secret, a{sv} info", handleGetSecret},
			{"Cancel", "s name", "", handleCancel},
			{"Pair", "o agent, a{sv} options", "s id", handlePair},
			{"PairWithCode", "s code, a{sv} options", "s id", handlePairWithCode},
			{"Trust", "s id, s label", "", handleTrust},
			{"TrustFor", "s id, s label, s allow", "", handleTrustFor},
			{"SetAllowed", "s id, s allow", "", handleSetAllowed},
			{"SetLabel", "s id, s label", "", handleSetLabel},
			{"Unpair", "s id", "", handleUnpair},
			{"GetPairedPeers", "", "a{ss} labels", handleGetPairedPeers},
			{"GetAllowed", "", "a{ss} lists", handleGetAllowed},
			{"JoinFleet", "s certificate, b keep", "", (*call).joinFleet},
			{"LeaveFleets", "", "", (*call).leaveFleets},
			{"Revoke", "s revocation", "", (*call).revoke},
			{"Carry", "s signed", "b taken", (*call).carry},
			{"GetFleets", "", "aa{sv} fleets", (*call).getFleets},
			{"Reset", "", "s id", handleReset},
		},
		channelInterface: {{"Close", "", "", handleCloseChannel}},
	}[name], signals: map[string][]method{
		managerInterface: {{name: "PairingProblem", out: "s id, s reason"}, {name: "PairingRequested", out: "o peer"}, {name: "TrustChanged"}},
	}[name]}
}

// interfacesAt returns nil for a path with nothing at or below it.
func (all objects) interfacesAt(path dbus.ObjectPath) []iface {
	interfaces := []iface{{name: busDriver + ".Introspectable", methods: []method{{"Introspect", "", "s xml", handleIntrospect}}}}
	o, exists := all[path]
	if !exists {
		if len(all.children(path)) == 0 {
			return nil
		}
		return interfaces
	}
	interfaces = append(interfaces, ownInterface(o.iface), iface{
		name: propertiesInterface,
		methods: []method{
			{"Get", "s interface, s name", "v value", handleGet},
			{"GetAll", "s interface", "a{sv} properties", handleGetAll},
			{"Set", "s interface, s name, v value", "", handleSet},
		},
		signals: []method{{name: "PropertiesChanged", out: "s interface, a{sv} changed, as invalidated"}},
	})
	if path != root {
		return interfaces
	}
	return append(interfaces, iface{
		name:    objectManagerInterface,
		methods: []method{{"GetManagedObjects", "", "a{oa{sa{sv}}} objects", handleGetManagedObjects}},
		signals: []method{
			{name: "InterfacesAdded", out: "o object, a{sa{sv}} interfaces"},
			{name: "InterfacesRemoved", out: "o object, as interfaces"},
		},
	})
}

func arguments(list, direction string) (args []introspect.Arg) {
	for item := range strings.SplitSeq(list, ", ") {
		if typ, name, ok := strings.Cut(item, " "); ok {
			args = append(args, introspect.Arg{Name: name, Type: typ, Direction: direction})
		}
	}
	return args
}

func signature(list string) (s string) {
	for _, a := range arguments(list, "") {
		s += a.Type
	}
	return s
}

func handleIntrospect(c *call) error {
	all, _ := c.describe()
	var node introspect.Node
	for _, i := range all.interfacesAt(c.path) {
		described := introspect.Interface{Name: i.name}
		for _, m := range i.methods {
			described.Methods = append(described.Methods, introspect.Method{Name: m.name, Args: append(arguments(m.in, "in"), arguments(m.out, "out")...)})
		}
		for _, m := range i.signals {
			described.Signals = append(described.Signals, introspect.Signal{Name: m.name, Args: arguments(m.out, "")})
		}
		if o := all[c.path]; o.iface == i.name {
			described.Properties = o.introspect()
		}
		node.Interfaces = append(node.Interfaces, described)
	}
	for _, name := range all.children(c.path) {
		node.Children = append(node.Children, introspect.Node{Name: name})
	}
	doc, err := xml.MarshalIndent(node, "", " ")
	if err == nil {
		c.reply(strings.TrimSpace(introspect.IntrospectDeclarationString) + "\n" + string(doc))
	}
	return err
}

func (o object) introspect() (list []introspect.Property) {
	for _, name := range slices.Sorted(maps.Keys(o.properties)) {
		p := introspect.Property{Name: name, Type: o.properties[name].Signature().String(), Access: "read"}
		if o.writable(name) {
			p.Access = "readwrite"
		}
		if isCount(name) {
			p.Annotations = []introspect.Annotation{{Name: busDriver + ".Property.EmitsChangedSignal", Value: "false"}}
		}
		list = append(list, p)
	}
	return list
}
