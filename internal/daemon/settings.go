package daemon

import (
	"fmt"
	"log/slog"
	"maps"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/prepared"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/daemon/config"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
	"github.com/nfcsecd/nfcsecd/systemd"
)

// settings sets the log level, and returns the rest of what may change in c.
func (d *daemon) settings(c config.Config) (s stack.Settings) {
	s.Settings = broker.Settings{Label: c.Name, Role: link.Role(c.Role), Reserved: reservedNames(c, "/"), RequirePaired: c.RequirePaired, RequirePostQuantum: c.RequirePostQuantum, Resume: c.Resume}
	for _, name := range c.Suites {
		suite := sec01.New()
		if name == sec01.PID.String() {
			d.log.Warn("nfc-sec-01 does not authenticate the peer, and is not verified against ECMA-386")
		} else {
			suite = stack.Noise(d.state)
		}
		s.Suites = append(s.Suites, suite)
	}
	d.level.Set(slog.LevelInfo)
	if c.Verbose {
		d.level.Set(slog.LevelDebug)
	}
	return s
}

// reservedNames returns those of the config and, on a prepared board, those of nfcsec-provision.
// A user who held one of the latter would be sent the Wi-Fi password, or could lie to a visitor.
func reservedNames(c config.Config, root string) access.Reserved {
	names := access.Reserved{}
	if prepared.IsBoard(root) {
		names[prepared.Service] = nil
		names[prepared.NetworkService] = nil
		for _, service := range prepared.VisitServices {
			if service.IsReserved(root) {
				names[string(service)] = []string{service.User()}
			}
		}
	}
	maps.Copy(names, c.Reserved)
	return names
}

// reload applies all of the new configuration, or none of it.
func (d *daemon) reload(load func() (config.Config, error)) {
	systemd.Notify("RELOADING=1")
	defer systemd.Notify("READY=1")
	c, err := load()
	if keys := d.started.NeedsRestart(c); err == nil && len(keys) > 0 {
		err = fmt.Errorf("%s cannot change while the daemon runs; restart it", strings.Join(keys, ", "))
	}
	if err != nil {
		d.log.Error("not reloaded; the old settings stay", "error", err)
		return
	}
	d.engine.Configure(d.settings(c))
	d.log.Info("reloaded")
}
