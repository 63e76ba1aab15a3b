package board

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/durable"
)

const (
	cloudInitDropIns  = "etc/cloud/cloud.cfg.d"
	cloudInitUserData = "var/lib/cloud/instance/cloud-config.txt"
)

var (
	// ownName matches the line of /etc/hosts in which Debian names the machine.
	ownName = regexp.MustCompile(`(?m)^127\.0\.1\.1[ \t].*$`)

	// resetsName matches the line of cloud-init's user data that overrides a drop-in.
	resetsName = regexp.MustCompile(`(?mi)^preserve_hostname: *(false|no|off)\b`)
)

// setHostName gives the board a name that it can look up, and that it keeps.
func (s *setUp) setHostName(ctx context.Context) error {
	const hostnamed = "org.freedesktop.hostname1"
	ctx, cancel := context.WithTimeout(ctx, unitTimeout)
	defer cancel()
	// This comes first, so that no power cut leaves a name that cloud-init takes back.
	if err := s.machine.stopCloudInitNaming(); err != nil {
		s.warn(plan.NotLasting, fmt.Sprintf("cloud-init may take the host name back at the next restart: %v; set preserve_hostname: true in its user data", err))
	}
	call := s.bus.Object(hostnamed, "/org/freedesktop/hostname1").CallWithContext(ctx, hostnamed+".SetStaticHostname", 0, s.HostName, false)
	if call.Err != nil {
		return fmt.Errorf("its host name was not set: %w; that needs systemd-hostnamed, and an /etc that can be written", call.Err)
	}
	s.needsToLast("/etc/hostname")
	if err := s.machine.nameInHosts(s.HostName); err != nil {
		s.warn(plan.Notice, fmt.Sprintf("the board may be unable to look up its own name: %v; add the name to /etc/hosts", err))
	}
	return nil
}

// stopCloudInitNaming is needed since cloud-init sets the name of its user data again, once the name has changed.
func (m Machine) stopCloudInitNaming() error {
	if !m.Has(cloudInitDropIns) {
		return nil
	}
	dropIn := m.path(cloudInitDropIns + "/99-nfcsec-provision.cfg")
	if err := durable.WriteFile(dropIn, []byte("# nfcsec-provision has set the host name.\npreserve_hostname: true\n")); err != nil {
		return err
	}
	if err := os.Chmod(dropIn, 0o644); err != nil { // Any user may run cloud-init status.
		return err
	}
	userData, _ := os.ReadFile(m.path(cloudInitUserData)) // There may be none.
	if resetsName.Match(userData) {
		return errors.New("its user data has preserve_hostname: false")
	}
	return nil
}

func (m Machine) nameInHosts(name string) error {
	hosts, err := os.OpenFile(m.path("etc/hosts"), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer hosts.Close()
	content, err := io.ReadAll(hosts)
	if err != nil {
		return err
	}
	before, line := string(content), "127.0.1.1\t"+name
	after := ownName.ReplaceAllLiteralString(before, line)
	if !ownName.MatchString(before) {
		after = strings.TrimSuffix(before, "\n") + "\n" + line + "\n"
	}
	// The sandbox lets the file be written only in place, so it is never cut short first.
	if _, err := hosts.WriteAt([]byte(after), 0); err != nil {
		return err
	}
	return errors.Join(hosts.Truncate(int64(len(after))), hosts.Sync())
}
