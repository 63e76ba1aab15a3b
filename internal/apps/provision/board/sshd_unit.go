package board

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"time"

	units "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
)

const (
	// HostKeys matches the files of sshd's keys, below the root.
	HostKeys = "etc/ssh/ssh_host_*_key*"

	// unitTimeout is how long systemd may take to start or stop a unit.
	unitTimeout = 2 * time.Minute
)

func (m Machine) withSystemd(use func(*units.Conn) error) error {
	conn, err := units.NewConnection(m.DialBus)
	if err != nil {
		return fmt.Errorf("cannot reach systemd: %w", err)
	}
	defer conn.Close()
	return use(conn)
}

func awaitJob(ctx context.Context, unit string, begin func(context.Context, string, string, chan<- string) (int, error)) error {
	result := make(chan string, 1)
	if _, err := begin(ctx, unit, "replace", result); err != nil {
		return err
	}
	select {
	case outcome := <-result:
		if outcome != "done" {
			return fmt.Errorf("%s ended as %q; see journalctl -u %[1]s on the board", unit, outcome)
		}
		return nil
	case <-time.After(unitTimeout):
		return fmt.Errorf("%s took over %v", unit, unitTimeout)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (m Machine) hasUnit(name string) bool {
	return m.Has("usr/lib/systemd/system/"+name) || m.Has("lib/systemd/system/"+name)
}

// sshUnit returns the name that the distribution gives sshd's unit of a type, such as "service".
func (m Machine) sshUnit(unitType string) string {
	if m.hasUnit("ssh.service") {
		return "ssh." + unitType
	}
	return "sshd." + unitType
}

// startSSH makes the host keys that are missing, and has sshd run from now on.
func (m Machine) startSSH(ctx context.Context) error {
	if err := m.MakeHostKeys(ctx); err != nil {
		return err
	}
	return m.withSystemd(func(s *units.Conn) error {
		if _, _, err := s.EnableUnitFilesContext(ctx, []string{m.sshUnit("service")}, false, true); err != nil {
			return err
		}
		return awaitJob(ctx, m.sshUnit("service"), s.RestartUnitContext)
	})
}

// sshPorts returns those on which sshd may listen. A socket unit may listen in place of sshd.
func (m Machine) sshPorts(ctx context.Context, sshd login.Settings) (ports []uint16) {
	if !m.hasUnit(m.sshUnit("socket")) {
		return sshd.Ports()
	}
	var sockets []struct{ Type, Address string }
	_ = m.withSystemd(func(s *units.Conn) error { // Without an answer, sshd's own ports are left.
		listen, err := s.GetUnitTypePropertyContext(ctx, m.sshUnit("socket"), "Socket", "Listen")
		if err != nil {
			return err
		}
		return dbus.Store([]any{listen.Value.Value()}, &sockets)
	})
	for _, socket := range sockets {
		port, err := strconv.ParseUint(socket.Address[strings.LastIndex(socket.Address, ":")+1:], 10, 16)
		if err == nil {
			ports = append(ports, uint16(port))
		}
	}
	return append(sshd.Ports(), ports...)
}

// stopSSH stops sshd for good, with the socket unit that would start it again.
func (m Machine) stopSSH(ctx context.Context) error {
	names := []string{m.sshUnit("service")}
	if m.hasUnit(m.sshUnit("socket")) {
		names = []string{m.sshUnit("socket"), m.sshUnit("service")}
	}
	return m.withSystemd(func(s *units.Conn) error {
		_, err := s.DisableUnitFilesContext(ctx, names, false)
		for _, name := range names {
			err = errors.Join(err, awaitJob(ctx, name, s.StopUnitContext))
		}
		return err
	})
}

// closeSSH stops sshd, and removes the keys of every account and of the host.
func (m Machine) closeSSH(ctx context.Context, state State) error {
	err := errors.Join(m.stopSSH(ctx), login.RemoveKeys(m.Root))
	if state.KeyFile != "" {
		user, _ := login.FindUser(os.DirFS(m.Root), state.User) // An account that has gone has no home folder.
		err = errors.Join(err, login.Account{User: user, Root: m.Root}.RemoveKeyFile(state.KeyFile))
	}
	files, _ := fs.Glob(os.DirFS(m.Root), HostKeys) // The pattern is well formed.
	for _, file := range files {
		err = errors.Join(err, os.Remove(m.path(file)))
	}
	return err
}
