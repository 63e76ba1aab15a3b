package daemon

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/prepared"
	"github.com/nfcsecd/nfcsecd/internal/daemon/access"
	"github.com/nfcsecd/nfcsecd/internal/daemon/config"
	"github.com/nfcsecd/nfcsecd/internal/daemon/engine"
	"github.com/nfcsecd/nfcsecd/internal/daemon/stack"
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
	var log strings.Builder
	d.log = slog.New(slog.NewTextHandler(&log, nil))
	d.engine, err = engine.Start(stack.Config{State: dir, Log: d.log}, d.settings(d.started), nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = d.engine.Stop() }()
	for _, c := range []struct {
		plain         bool
		label, logged string
	}{{true, "old", "plain cannot change"}, {false, "new", "msg=reloaded"}} {
		next := config.Default()
		next.Name, next.Plain = "new", c.plain
		d.reload(func() (config.Config, error) { return next, nil })
		if status, _ := d.engine.Broker.Status(); status.Label != c.label || !strings.Contains(log.String(), c.logged) {
			t.Errorf("the label is %q, and the log:\n%s", status.Label, &log)
		}
	}
}

func TestABoardReservesTheNamesOfItsSetUp(t *testing.T) {
	laptop, board := t.TempDir(), t.TempDir()
	if err := os.MkdirAll(filepath.Join(board, prepared.Folder), 0o700); err != nil {
		t.Fatal(err)
	}
	user := access.Caller{UID: uint32(os.Geteuid()) + 1}
	c := config.Config{Reserved: map[string][]string{"console": nil}}
	for _, name := range []string{"provision", "provision.network"} {
		if err := reservedNames(c, laptop).Allow(user, name); err != nil {
			t.Errorf("on a laptop: %v", err)
		}
		if err := reservedNames(c, board).Allow(access.Caller{}, name); err != nil {
			t.Errorf("for root: %v", err)
		}
	}
	for _, name := range []string{"provision", "provision.network", "console"} {
		if reservedNames(c, board).Allow(user, name) == nil {
			t.Errorf("on a board, any user may hold %s", name)
		}
	}
}

func TestABoardReservesTheNamesOfAVisit(t *testing.T) {
	user := access.Caller{UID: uint32(os.Geteuid()) + 1}
	for file, want := range map[string]string{
		"etc/os-release":   "", // A board from release 0.3.0.
		prepared.VisitMark: "status:nfcsec-status logs:nfcsec-logs ssh:nfcsec-ssh",
		"etc/systemd/system/multi-user.target.wants/nfcsec-serve@logs.service": "logs:nfcsec-logs",
	} {
		board := t.TempDir()
		path := filepath.Join(board, file)
		err := errors.Join(os.MkdirAll(filepath.Join(board, prepared.Folder), 0o700), os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, nil, 0o600))
		if err != nil {
			t.Fatal(err)
		}
		names := reservedNames(config.Config{}, board)
		var kept []string
		for _, name := range []string{"status", "logs", "ssh"} {
			if names.Allow(user, name) != nil {
				kept = append(kept, name+":"+strings.Join(names[name], ","))
			}
		}
		if got := strings.Join(kept, " "); got != want {
			t.Errorf("with %s, the board reserves %q", file, got)
		}
	}
}
