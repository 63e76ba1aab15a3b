package board

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"time"

	units "github.com/coreos/go-systemd/v22/dbus"
	"golang.org/x/crypto/ssh"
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

// sshUnit returns the name that the distribution gives sshd's unit.
func (m Machine) sshUnit() string {
	if m.Has("usr/lib/systemd/system/ssh.service") || m.Has("lib/systemd/system/ssh.service") {
		return "ssh.service"
	}
	return "sshd.service"
}

// startSSH makes the host keys that are missing, has sshd run from now on, and returns the key that
// a client will be shown.
func (m Machine) startSSH(ctx context.Context) (hostKey string, _ error) {
	if err := m.MakeHostKeys(ctx); err != nil {
		return "", err
	}
	public, err := os.ReadFile(m.path("etc/ssh/ssh_host_ed25519_key.pub"))
	if err != nil {
		return "", err
	}
	key, _, _, _, err := ssh.ParseAuthorizedKey(public)
	if err != nil {
		return "", errors.New("its host key is damaged; remove /etc/ssh/ssh_host_* from the board's card")
	}
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))), m.withSystemd(func(s *units.Conn) error {
		if _, _, err := s.EnableUnitFilesContext(ctx, []string{m.sshUnit()}, false, true); err != nil {
			return err
		}
		return awaitJob(ctx, m.sshUnit(), s.RestartUnitContext)
	})
}

// closeSSH stops sshd for good, and removes the keys of every account and of the host.
func (m Machine) closeSSH(ctx context.Context) error {
	err := m.withSystemd(func(s *units.Conn) error {
		_, disableErr := s.DisableUnitFilesContext(ctx, []string{m.sshUnit()}, false)
		stopErr := awaitJob(ctx, m.sshUnit(), s.StopUnitContext)
		return errors.Join(disableErr, stopErr)
	})
	err = errors.Join(err, m.removeKeys())
	files, _ := fs.Glob(os.DirFS(m.Root), HostKeys) // The pattern is well formed.
	for _, file := range files {
		err = errors.Join(err, os.Remove(m.path(file)))
	}
	return err
}

// ownName matches the line of /etc/hosts in which Debian names the machine.
var ownName = regexp.MustCompile(`(?m)^127\.0\.1\.1[ \t].*$`)

func (b *board) setHostName(ctx context.Context, name string) error {
	const hostnamed = "org.freedesktop.hostname1"
	ctx, cancel := context.WithTimeout(ctx, unitTimeout)
	defer cancel()
	if err := b.bus.Object(hostnamed, "/org/freedesktop/hostname1").CallWithContext(ctx, hostnamed+".SetStaticHostname", 0, name, false).Err; err != nil {
		return err
	}
	hosts, err := os.OpenFile(b.machine.path("etc/hosts"), os.O_RDWR, 0)
	if err != nil {
		return nil //nolint:nilerr // Not every system has that file.
	}
	// The sandbox lets it be written only in place, so it is never cut short first.
	before, err := io.ReadAll(hosts)
	if after := ownName.ReplaceAllLiteral(before, []byte("127.0.1.1\t"+name)); err == nil && !bytes.Equal(before, after) {
		_, err = hosts.WriteAt(after, 0)
		err = cmp.Or(err, hosts.Truncate(int64(len(after))))
	}
	return cmp.Or(err, hosts.Close())
}
