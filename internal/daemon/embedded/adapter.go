package embedded

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link"
)

// An adapter is the program's own radio, as the status shows it.
type adapter struct {
	host     link.Host
	name     string
	hardware report.Hardware
}

func (d *Device) newAdapter(name string, hardware report.Hardware, role link.Role) adapter {
	return adapter{d.engine.Host(link.RoleRule{Role: role, Fixed: true, CanBeCard: role == link.Card}), name, hardware}
}

// serve runs one link to its end.
func (a adapter) serve(ctx context.Context, l link.Link) {
	a.host.Report(link.Status{Adapter: a.name, Hardware: a.hardware, State: link.Linked, Framing: link.ISODEP})
	a.reportIdle(ctx, a.host.Serve(ctx, l))
}

// reportIdle shows that the adapter has no link, and why, unless the program has ended the link.
func (a adapter) reportIdle(ctx context.Context, why error) {
	if ctx.Err() != nil {
		why = nil
	}
	a.host.Report(link.Status{Adapter: a.name, Hardware: a.hardware, State: link.Polling, Err: why})
}
