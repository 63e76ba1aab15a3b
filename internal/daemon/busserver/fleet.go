package busserver

import (
	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func (c *call) joinFleet() error {
	return c.broker.JoinFleet(c.from.ctx, c.caller(), arg[string](c, 0), arg[bool](c, 1))
}

func (c *call) leaveFleets() error { return c.broker.LeaveFleets(c.from.ctx, c.caller()) }

func (c *call) revoke() error {
	_, err := c.broker.Revoke(c.from.ctx, c.caller(), arg[string](c, 0))
	return err
}

func (c *call) carry() error {
	taken, err := c.broker.Carry(c.from.ctx, c.caller(), arg[string](c, 0))
	if err == nil {
		c.reply(taken)
	}
	return err
}

func (c *call) getFleets() error {
	list, err := c.broker.Fleets(c.from.ctx, c.caller())
	if err != nil {
		return err
	}
	v, fleets := dbus.MakeVariant, []properties{}
	for _, f := range list {
		fleet := properties{
			"owner": v(f.Owner), "name": v(f.Name), "allow": v(f.Allow), "state": v(f.State), "signed": v(f.Signed.Unix()), "now": v(f.Now.Unix()),
			"members": v(uint32(f.Members)), "revocations": v(uint32(f.Revocations)),
		}
		if !f.Expires.IsZero() {
			fleet["expires"] = v(f.Expires.Unix())
		}
		if f.NowFrom != "" {
			fleet["now_from"] = v(f.NowFrom)
		}
		if f.Due != nil {
			fleet["due"] = v(map[string]map[string]string{
				"revocations": namesByID(f.Due.Revocations),
				"renewals":    namesByID(f.Due.Renewals),
				"expiring":    namesByID(f.Due.Expiring),
			})
		}
		fleets = append(fleets, fleet)
	}
	c.reply(fleets)
	return nil
}

func namesByID(devices []report.Device) map[string]string {
	names := map[string]string{}
	for _, d := range devices {
		names[d.ID] = d.Name
	}
	return names
}
