package boardtest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"maps"
	"os"
	"strings"

	"github.com/godbus/dbus/v5"
)

// NetworkManager's objects.
const (
	managerPath dbus.ObjectPath = "/org/freedesktop/NetworkManager"

	radioPath = managerPath + "/Devices/1"
	portPath  = managerPath + "/Devices/2"

	// These follow a device's path.
	activePart, ip4Part, ip6Part = "/Active", "/IP4", "/IP6"

	homePath   = managerPath + "/AccessPoint/1"
	cafePath   = managerPath + "/AccessPoint/2"
	officePath = managerPath + "/AccessPoint/3"
	farPath    = managerPath + "/AccessPoint/4"
)

// NetworkManager's numbers.
const (
	unavailable, disconnected, configuring, gettingAddress, activated, failed uint32 = 20, 30, 50, 70, 100, 120

	wiredDevice, wifiDevice uint32 = 1, 2
	noLease, noSecrets      uint32 = 5, 7
	flagPSK, flagEAP        uint32 = 0x100, 0x200
	toDisk                  uint32 = 1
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

// OfficeCA is in PEM.
var OfficeCA = NewCA()

// NewCA returns a new certificate in PEM.
func NewCA() string {
	public, private, _ := ed25519.GenerateKey(nil) // The system's randomness does not fail.
	template := &x509.Certificate{IsCA: true, BasicConstraintsValid: true}
	raw, _ := x509.CreateCertificate(rand.Reader, template, template, public, private) // The template is valid.
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: raw}))
}

func (p profile) text(section, key string) string {
	text, _ := p.settings[section][key].Value().(string)
	return text
}

func (m *Machine) inUse(device dbus.ObjectPath) *dbus.ObjectPath {
	if device == portPath {
		return &m.wired
	}
	return &m.active
}

func (m *Machine) properties(path dbus.ObjectPath) properties {
	v := dbus.MakeVariant
	switch path {
	case managerPath:
		return properties{"Devices": v([]dbus.ObjectPath{radioPath, portPath}), "WirelessHardwareEnabled": v(true)}
	case radioPath, portPath:
		return m.deviceProperties(path)
	case radioPath + activePart:
		return properties{"Connection": v(m.active)}
	case portPath + activePart:
		return properties{"Connection": v(m.wired)}
	case radioPath + ip4Part:
		return m.profiles[m.active].addresses("ipv4", Address)
	case portPath + ip4Part:
		return m.profiles[m.wired].addresses("ipv4", WiredAddress)
	case radioPath + ip6Part:
		return m.profiles[m.active].addresses("ipv6", "fe80::1")
	case portPath + ip6Part:
		return m.profiles[m.wired].addresses("ipv6", "fe80::2")
	case homePath:
		return properties{"Ssid": v([]byte(Network)), "Strength": v(byte(90)), "RsnFlags": v(flagPSK)}
	case cafePath:
		return properties{"Ssid": v([]byte(OpenNetwork)), "Strength": v(byte(60))}
	case officePath:
		return properties{"Ssid": v([]byte(OfficeNetwork)), "Strength": v(byte(40)), "RsnFlags": v(flagEAP)}
	case farPath:
		return properties{"Ssid": v([]byte(FarNetwork)), "Strength": v(byte(20))}
	}
	return properties{}
}

func (m *Machine) deviceProperties(path dbus.ObjectPath) properties {
	v := dbus.MakeVariant
	points := []dbus.ObjectPath{homePath, cafePath, officePath}
	if m.countryInForce() != "US" {
		points = append(points, farPath)
	}
	device := properties{"DeviceType": v(wifiDevice), "Interface": v("wlan0"), "State": v(disconnected), "LastScan": v(m.counter), "AccessPoints": v(points)}
	if path == portPath {
		device = properties{"DeviceType": v(wiredDevice), "Interface": v("eth0"), "State": v(disconnected)}
	}
	_, joined := m.profiles[*m.inUse(path)]
	switch {
	case path == portPath && !m.traits.Cable:
		device["State"] = v(unavailable)
	case joined:
		maps.Copy(device, properties{"State": v(activated), "ActiveConnection": v(path + activePart), "Ip4Config": v(path + ip4Part), "Ip6Config": v(path + ip6Part)})
	}
	return device
}

// addresses returns the fixed ones of a section, or else the one that the network gives.
func (p profile) addresses(section, given string) properties {
	if p.text(section, "method") == "manual" {
		return properties{"AddressData": p.settings[section]["address-data"]}
	}
	return properties{"AddressData": dbus.MakeVariant([]properties{{"address": dbus.MakeVariant(given)}})}
}

// activate takes a device through the states of a join.
func (m *Machine) activate(path, device dbus.ObjectPath) {
	enter := func(state, reason uint32) {
		m.emit(device, "org.freedesktop.NetworkManager.Device.StateChanged", body{state, uint32(0), reason})
	}
	p := m.profiles[path]
	*m.inUse(device) = "/"
	enter(configuring, 0)
	if p.network() == Network && p.text("802-11-wireless-security", "psk") != Password || p.network() == OfficeNetwork && !m.logIn(p) {
		enter(failed, noSecrets)
		return
	}
	enter(gettingAddress, 0)
	if m.traits.NoDHCP && p.text("ipv4", "method") == "auto" {
		enter(failed, noLease)
		return
	}
	*m.inUse(device) = path
	enter(activated, 0)
}

// logIn gives the signals of wpa_supplicant for a login to OfficeNetwork.
func (m *Machine) logIn(p profile) bool {
	tell := func(step, outcome string) {
		m.emit("/fi/w1/wpa_supplicant1/Interfaces/0", "fi.w1.wpa_supplicant1.Interface.EAP", body{step, outcome})
	}
	url, _ := p.settings["802-1x"]["ca-cert"].Value().([]byte)
	ca, _ := os.ReadFile(strings.TrimSuffix(strings.TrimPrefix(string(url), "file://"), "\x00")) // A missing file has no CA.
	if !strings.Contains(string(ca), OfficeCA) || !strings.HasSuffix("."+ServerName, "."+p.text("802-1x", "domain-suffix-match")) {
		tell("remote certificate verification", "self-signed certificate in certificate chain")
		return false
	}
	tell("remote certificate verification", "success")
	if p.text("802-1x", "identity") != Identity || p.text("802-1x", "password") != Password {
		tell("completion", "failure")
		return false
	}
	tell("completion", "success")
	return true
}
