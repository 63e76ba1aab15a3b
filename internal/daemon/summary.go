package daemon

import (
	"fmt"
	"strings"
)

// summary returns the line that systemctl status shows, and a channel that closes
// when the line may have changed.
func (d *daemon) summary() (string, <-chan struct{}) {
	status, changed := d.engine.Broker.Status()
	if len(status.Adapters) == 0 {
		return "No NFC adapter; see nfcsec doctor", changed
	}
	var parts []string
	for _, a := range status.Adapters {
		parts = append(parts, a.Name+" "+a.State)
	}
	return fmt.Sprintf("%s; channels: %d", strings.Join(parts, ", "), len(status.Channels)), changed
}
