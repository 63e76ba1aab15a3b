package network

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

const (
	scanTimeout = 20 * time.Second
	maxNetworks = 64

	// The flags of an access point.
	flagPrivacy = 0x1
	flagPSK     = 0x100
	flagEAP     = 0x200
	flagSAE     = 0x400
)

// Scan returns the networks that the board sees, the strongest first.
func (m *Manager) Scan(ctx context.Context) ([]plan.Network, error) {
	radio, err := m.findRadio(ctx)
	if err != nil {
		return nil, err
	}
	list, err := m.scan(ctx, radio, properties{})
	return list[:min(len(list), maxNetworks)], err
}

func (m *Manager) scan(ctx context.Context, radio device, options properties) ([]plan.Network, error) {
	before, err := m.properties(ctx, radio.path, wirelessInterface)
	if err != nil {
		return nil, err
	}
	var now properties
	asked := false
	_, err = await(ctx, scanTimeout, func() (_ bool, err error) {
		asked = asked || m.call(ctx, radio.path, wirelessInterface+".RequestScan", options).Err == nil // It refuses while the device is busy.
		now, err = m.properties(ctx, radio.path, wirelessInterface)
		return asked && value[int64](now, "LastScan") != value[int64](before, "LastScan"), err
	})
	var list []plan.Network
	for _, path := range value[[]dbus.ObjectPath](now, "AccessPoints") {
		point, _ := m.properties(ctx, path, busName+".AccessPoint") // It may have gone.
		if name := value[[]byte](point, "Ssid"); len(bytes.Trim(name, "\x00")) > 0 {
			list = append(list, plan.Network{Name: name, Security: securityOf(point), Strength: value[byte](point, "Strength")})
		}
	}
	return strongestOfEach(list), err
}

func (m *Manager) offersWPA3(ctx context.Context, radio device, name []byte) bool {
	wireless, _ := m.properties(ctx, radio.path, wirelessInterface) // Without it there is no access point.
	return slices.ContainsFunc(value[[]dbus.ObjectPath](wireless, "AccessPoints"), func(path dbus.ObjectPath) bool {
		point, _ := m.properties(ctx, path, busName+".AccessPoint") // It may have gone.
		return bytes.Equal(value[[]byte](point, "Ssid"), name) && value[uint32](point, "RsnFlags")&flagSAE != 0
	})
}

func securityOf(point properties) plan.Security {
	switch flags := value[uint32](point, "WpaFlags") | value[uint32](point, "RsnFlags"); {
	case flags&flagPSK != 0:
		return plan.WPA2
	case flags&flagSAE != 0:
		return plan.WPA3
	case flags&flagEAP != 0:
		return plan.EAP
	case value[uint32](point, "Flags")&flagPrivacy != 0:
		return plan.Unsupported
	}
	return plan.Open
}

func strongestOfEach(points []plan.Network) (list []plan.Network) {
	slices.SortStableFunc(points, func(a, b plan.Network) int {
		return cmp.Or(cmp.Compare(b.Strength, a.Strength), bytes.Compare(a.Name, b.Name))
	})
	for _, p := range points {
		if !slices.ContainsFunc(list, func(n plan.Network) bool { return n.Security == p.Security && bytes.Equal(n.Name, p.Name) }) {
			list = append(list, p)
		}
	}
	return list
}
