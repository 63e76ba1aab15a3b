package network

import (
	"bytes"
	"context"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha1"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

const (
	settingsPath      = rootPath + "/Settings"
	settingsInterface = busName + ".Settings"
	profileInterface  = settingsInterface + ".Connection"

	wiredSection    = "802-3-ethernet"
	wirelessSection = "802-11-wireless"
	securitySection = wirelessSection + "-security"

	// A network is tried under one name, in memory, and stored under the other once it works.
	trialName, keptName = "nfcsec-trial", "nfcsec-provision"

	toDisk, inMemory uint32 = 1, 2

	// These are for a trial.
	addressTimeout  int32 = 20   // seconds
	conflictTimeout int32 = 3000 // milliseconds for another device to claim a fixed IPv4 address

	// withoutEnd is a number of retries.
	withoutEnd int32 = 0
)

// A profile is a network's settings, by section.
type profile map[string]properties

func newWiredProfile(port string) profile {
	v := dbus.MakeVariant
	return profile{
		"connection": {"type": v(wiredSection), "uuid": v(newUUID()), "interface-name": v(port)},
		wiredSection: {},
	}
}

func newWiFiProfile(s plan.Settings) profile {
	v := dbus.MakeVariant
	return profile{
		"connection":    {"type": v(wirelessSection), "uuid": v(newUUID())},
		wirelessSection: {"ssid": v(s.Network), "mode": v("infrastructure"), "hidden": v(s.Hidden)},
	}
}

func newUUID() string {
	var b [16]byte
	rand.Read(b[:])
	b[6], b[8] = b[6]&0x0f|0x40, b[8]&0x3f|0x80 // version 4
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

// setPassword is for a network whose users share one password.
func (p profile) setPassword(s plan.Settings, kind plan.Security) error {
	password, management := string(s.Password), "wpa-psk"
	if kind == plan.WPA3 {
		management = "sae"
	}
	// wpa_supplicant takes no control character in a password, but for WPA2 it takes the key made of one.
	if strings.ContainsFunc(password, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		if kind == plan.WPA3 {
			return plan.Fail(plan.BadSettings, "with WPA3, the board cannot use a password that has a tab or another control character; change the password")
		}
		const rounds, size = 4096, 32 // IEEE 802.11, J.4.1
		key, err := pbkdf2.Key(sha1.New, password, s.Network, rounds, size)
		if err != nil {
			return err
		}
		password = hex.EncodeToString(key)
	}
	p[securitySection] = properties{"key-mgmt": dbus.MakeVariant(management), "psk": dbus.MakeVariant(password)}
	return nil
}

func (p profile) setAddressing(v4, v6 plan.Family) {
	p["ipv4"], p["ipv6"] = addressSection(v4), addressSection(v6)
	var servers4 []uint32 // each with its bytes in the network's order
	for _, server := range v4.DNS {
		servers4 = append(servers4, binary.NativeEndian.Uint32(server.AsSlice()))
	}
	var servers6 [][]byte
	for _, server := range v6.DNS {
		servers6 = append(servers6, server.AsSlice())
	}
	ownServers := len(servers4)+len(servers6) > 0
	v := dbus.MakeVariant
	maps.Copy(p["ipv4"], properties{"dns": v(servers4), "ignore-auto-dns": v(ownServers)})
	maps.Copy(p["ipv6"], properties{"dns": v(servers6), "ignore-auto-dns": v(ownServers)})
}

func addressSection(f plan.Family) properties {
	v := dbus.MakeVariant
	if len(f.Addresses) == 0 {
		return properties{"method": v("auto")}
	}
	var addresses []properties
	for _, address := range f.Addresses {
		addresses = append(addresses, properties{"address": v(address.Addr().String()), "prefix": v(uint32(address.Bits()))})
	}
	section := properties{"method": v("manual"), "address-data": v(addresses), "may-fail": v(false)}
	if f.Gateway.IsValid() {
		section["gateway"] = v(f.Gateway.String())
	}
	return section
}

// asTrial has the board try the network once, and give up soon.
func (p profile) asTrial() profile {
	v := dbus.MakeVariant
	return p.with(profile{
		"connection": {"id": v(trialName), "autoconnect": v(false), "auth-retries": v(int32(1))},
		"ipv4":       {"dhcp-timeout": v(addressTimeout), "dad-timeout": v(conflictTimeout)},
		"ipv6":       {"ra-timeout": v(addressTimeout)},
	})
}

// asKept has the board try the network without end, and before any other.
func (p profile) asKept() profile {
	v := dbus.MakeVariant
	connection := properties{"id": v(keptName), "autoconnect": v(true), "autoconnect-retries": v(withoutEnd), "autoconnect-priority": v(int32(10))}
	if p[loginSection] != nil { // NetworkManager would otherwise wait for a person, once the server has been away.
		connection["auth-retries"] = v(withoutEnd)
	}
	return p.with(profile{"connection": connection})
}

// with returns a copy that also has more settings, in sections that the profile has.
func (p profile) with(more profile) profile {
	merged := maps.Clone(p)
	for name, section := range more {
		merged[name] = maps.Clone(p[name])
		maps.Copy(merged[name], section)
	}
	return merged
}

func (p profile) name() string { return value[string](p["connection"], "id") }
func (p profile) kind() string { return value[string](p["connection"], "type") }

// profiles returns all that NetworkManager has, without their passwords.
func (m *Manager) profiles(ctx context.Context) (map[dbus.ObjectPath]profile, error) {
	var paths []dbus.ObjectPath
	err := m.call(ctx, settingsPath, settingsInterface+".ListConnections").Store(&paths)
	all := map[dbus.ObjectPath]profile{}
	for _, path := range paths {
		var p profile
		if m.call(ctx, path, profileInterface+".GetSettings").Store(&p) == nil { // The profile may have gone.
			all[path] = p
		}
	}
	return all, err
}

func (m *Manager) isStoredAsHidden(ctx context.Context, name []byte) bool {
	all, _ := m.profiles(ctx) // The next call reports an error.
	for _, p := range all {
		if bytes.Equal(value[[]byte](p[wirelessSection], "ssid"), name) && value[bool](p[wirelessSection], "hidden") {
			return true
		}
	}
	return false
}

// remove deletes profiles, and the CA files that only those used.
func (m *Manager) remove(ctx context.Context, matches func(dbus.ObjectPath, profile) bool) error {
	all, err := m.profiles(ctx)
	for path, p := range all {
		if matches(path, p) {
			err = errors.Join(err, m.call(ctx, path, profileInterface+".Delete").Err)
		}
	}
	if err != nil {
		return err
	}
	return m.removeUnusedCAs(ctx)
}

// ForgetAll removes every Wi-Fi network, and the wired one that a set-up has stored.
func (m *Manager) ForgetAll(ctx context.Context) error {
	return m.remove(ctx, func(_ dbus.ObjectPath, p profile) bool {
		return p.kind() == wirelessSection || p.name() == keptName || p.name() == trialName
	})
}
