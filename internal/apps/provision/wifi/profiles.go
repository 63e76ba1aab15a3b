package wifi

import (
	"cmp"
	"context"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha1"
	"encoding/hex"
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
	wirelessSection   = "802-11-wireless"

	// A network is tried under one name, in memory, and stored under the other once it works.
	trialName, keptName = "nfcsec-trial", "nfcsec-provision"

	toDisk, inMemory uint32 = 1, 2

	addressTimeout = 20 // seconds, for a trial
)

// A profile is a network's settings, by section.
type profile map[string]properties

func newProfile(s plan.Settings, kind plan.Security) (profile, error) {
	v := dbus.MakeVariant
	p := profile{
		"connection":    {"type": v(wirelessSection), "uuid": v(newUUID())},
		wirelessSection: {"ssid": v(s.Network), "mode": v("infrastructure"), "hidden": v(s.Hidden)},
	}
	// wpa_supplicant takes no control character in a password, but for WPA2 it takes the key made of one.
	password := string(s.Password)
	if hasControl := strings.ContainsFunc(password, func(r rune) bool { return r < ' ' || r == 0x7f }); hasControl && kind == plan.WPA3 {
		return nil, plan.Fail(plan.BadSettings, "with WPA3, the board cannot use a password that has a tab or another control character; change the password")
	} else if hasControl {
		const rounds, size = 4096, 32 // IEEE 802.11, J.4.1
		key, err := pbkdf2.Key(sha1.New, password, s.Network, rounds, size)
		if err != nil {
			return nil, err
		}
		password = hex.EncodeToString(key)
	}
	if management := map[plan.Security]string{plan.WPA2: "wpa-psk", plan.WPA3: "sae"}[kind]; management != "" {
		p[wirelessSection+"-security"] = properties{"key-mgmt": v(management), "psk": v(password)}
	}
	return p, nil
}

func newUUID() string {
	var b [16]byte
	rand.Read(b[:])
	b[6], b[8] = b[6]&0x0f|0x40, b[8]&0x3f|0x80 // version 4
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

func (p profile) asTrial() profile {
	v, trial := dbus.MakeVariant, p.named(trialName)
	maps.Copy(trial["connection"], properties{"autoconnect": v(false), "auth-retries": v(int32(1))})
	trial["ipv4"] = properties{"method": v("auto"), "dhcp-timeout": v(int32(addressTimeout))}
	trial["ipv6"] = properties{"method": v("auto"), "ra-timeout": v(int32(addressTimeout))}
	return trial
}

// asKept has the board try the network without end, and before any other.
func (p profile) asKept() profile {
	v, kept := dbus.MakeVariant, p.named(keptName)
	maps.Copy(kept["connection"], properties{"autoconnect": v(true), "autoconnect-retries": v(int32(0)), "autoconnect-priority": v(int32(10))})
	return kept
}

func (p profile) named(name string) profile {
	named := maps.Clone(p)
	named["connection"] = maps.Clone(p["connection"])
	named["connection"]["id"] = dbus.MakeVariant(name)
	return named
}

func (p profile) name() string { return value[string](p["connection"], "id") }

// profiles returns those for Wi-Fi, without their passwords.
func (m *Manager) profiles(ctx context.Context) (map[dbus.ObjectPath]profile, error) {
	var paths []dbus.ObjectPath
	err := m.call(ctx, settingsPath, settingsInterface+".ListConnections").Store(&paths)
	all := map[dbus.ObjectPath]profile{}
	for _, path := range paths {
		var p profile
		if m.call(ctx, path, profileInterface+".GetSettings").Store(&p) == nil && p[wirelessSection] != nil {
			all[path] = p
		}
	}
	return all, err
}

func (m *Manager) remove(ctx context.Context, matches func(dbus.ObjectPath, profile) bool) error {
	all, err := m.profiles(ctx)
	for path, p := range all {
		if matches(path, p) {
			err = cmp.Or(err, m.call(ctx, path, profileInterface+".Delete").Err)
		}
	}
	return err
}

// DropTrials removes what a service that was killed in a trial has left.
func (m *Manager) DropTrials(ctx context.Context) error {
	return m.remove(ctx, func(_ dbus.ObjectPath, p profile) bool { return p.name() == trialName })
}

// ForgetAll removes every Wi-Fi network.
func (m *Manager) ForgetAll(ctx context.Context) error {
	return m.remove(ctx, func(dbus.ObjectPath, profile) bool { return true })
}
