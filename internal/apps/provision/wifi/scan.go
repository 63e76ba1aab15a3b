package wifi

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

const (
	scanTimeout = 20 * time.Second
	// searches is how often a network is looked for by name before it counts as not there.
	searches    = 3
	maxNetworks = 64

	// The flags of an access point.
	flagPrivacy = 0x1
	flagPSK     = 0x100
	flagSAE     = 0x400
)

// Scan returns the networks that the board sees, the strongest first.
func (m *Manager) Scan(ctx context.Context) ([]plan.Network, error) {
	list, err := m.scan(ctx, properties{})
	return list[:min(len(list), maxNetworks)], err
}

func (m *Manager) scan(ctx context.Context, options properties) ([]plan.Network, error) {
	before, err := m.properties(ctx, m.device, wirelessInterface)
	if err != nil {
		return nil, err
	}
	var now properties
	asked := false
	_, err = await(ctx, scanTimeout, func() (_ bool, err error) {
		asked = asked || m.call(ctx, m.device, wirelessInterface+".RequestScan", options).Err == nil // It refuses while the device is busy.
		now, err = m.properties(ctx, m.device, wirelessInterface)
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

func (m *Manager) offersWPA3(ctx context.Context, name []byte) bool {
	device, _ := m.properties(ctx, m.device, wirelessInterface) // Without it there is no access point.
	return slices.ContainsFunc(value[[]dbus.ObjectPath](device, "AccessPoints"), func(path dbus.ObjectPath) bool {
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

// find returns the kinds of network that have a name. It is hidden if it answered only to that name.
func (m *Manager) find(ctx context.Context, name []byte) (kinds []plan.Security, hidden bool, _ error) {
	for try := 0; len(kinds) == 0 && try <= searches; try++ {
		options := properties{}
		if hidden = try > 0; hidden {
			options["ssids"] = dbus.MakeVariant([][]byte{name})
		}
		list, err := m.scan(ctx, options)
		if err != nil {
			return nil, false, err
		}
		for _, n := range list {
			if bytes.Equal(n.Name, name) {
				kinds = append(kinds, n.Security)
			}
		}
	}
	return kinds, hidden, nil
}

// choose returns the kind to join. With a password it is never an open one, which anyone could have set up.
func choose(kinds []plan.Security, s plan.Settings) (plan.Security, error) {
	fail := func(code plan.Code, format string) (plan.Security, error) {
		return "", plan.Fail(code, fmt.Sprintf(format, s.Network))
	}
	protected := slices.IndexFunc(kinds, func(k plan.Security) bool { return k == plan.WPA2 || k == plan.WPA3 })
	switch {
	case len(kinds) == 0:
		return fail(plan.NotSeen, "the board does not see the network %q; check its name, the country, and that the board is in range and has that band")
	case protected >= 0 && s.Password == "":
		return fail(plan.NoPassword, "the network %q needs a password; give it")
	case protected >= 0:
		return kinds[protected], nil
	case !slices.Contains(kinds, plan.Open):
		return fail(plan.BadSettings, "the network %q is neither open nor has one password for WPA2 or WPA3; use another")
	case s.Password != "":
		return fail(plan.BadSettings, "the network %q is open, although a password was given; if it is the right one, leave the password out")
	}
	return plan.Open, nil
}
