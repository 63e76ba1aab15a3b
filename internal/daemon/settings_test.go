package daemon

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/daemon/config"
	"github.com/nfcsecd/nfcsecd/internal/store"
)

func TestReloadAppliesAllOrNothing(t *testing.T) {
	dir, err := store.Load(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	d := &daemon{started: config.Default(), state: dir}
	d.started.Name = "old"
	if err := d.prepare(); err != nil {
		t.Fatal(err)
	}
	var log strings.Builder
	d.log = slog.New(slog.NewTextHandler(&log, nil))
	for _, c := range []struct {
		plain         bool
		label, logged string
	}{{true, "old", "plain cannot change"}, {false, "new", "msg=reloaded"}} {
		next := config.Default()
		next.Name, next.Plain = "new", c.plain
		d.reload(func() (config.Config, error) { return next, nil })
		if status, _ := d.stack.Broker.Status(); status.Label != c.label || !strings.Contains(log.String(), c.logged) {
			t.Errorf("the label is %q, and the log:\n%s", status.Label, &log)
		}
	}
}
