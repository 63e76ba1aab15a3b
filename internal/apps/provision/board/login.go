package board

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/api/prepared"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// openLogin starts sshd, stores the keys where sshd reads them, and checks that one would log in.
func (s *setUp) openLogin(ctx context.Context, account login.Account) error {
	s.progress("starting sshd")
	if err := s.machine.startSSH(ctx); err != nil {
		return plan.Fail(plan.NoLogin, "sshd did not start: "+err.Error())
	}
	s.needsToLast("/etc/ssh")
	addresses := s.addresses
	if len(addresses) == 0 {
		addresses = []netip.Addr{netip.MustParseAddr("127.0.0.1")}
	}
	probe := login.Probe{Account: account, Dial: s.machine.DialSSHD}
	printed, askErr := s.machine.AskSSHD(ctx, account.Name, addresses[0])
	if askErr == nil {
		probe.Settings = login.ParseSettings(printed)
	}
	s.warnOfPasswords(probe)
	var keyFileErr error
	probe.KeyFile, keyFileErr = probe.Settings.KeyFile(account.User)
	if keyFileErr == nil && len(s.Keys) > 0 {
		if err := s.storeKeys(ctx, probe); err != nil {
			return err
		}
	}
	answer, err := probe.Run(ctx, endpoints(addresses, s.machine.sshPorts(ctx, probe.Settings)))
	s.result.HostKey = s.machine.hostKey(answer)
	switch {
	case askErr != nil && errors.Is(err, login.ErrNoAnswer):
		s.warn(plan.Unchecked, fmt.Sprintf("the login was not checked, since the board's ssh server is not OpenSSH as it is usually set up (%v)", askErr))
		return nil
	case keyFileErr != nil:
		return s.loginFails(keyFileErr)
	case err != nil:
		return s.loginFails(err)
	}
	if len(s.addresses) > 0 {
		s.result.Login = answer.At.String()
	}
	s.result.ByTouch = s.offersSSH(ctx)
	for _, caveat := range probe.Caveats() {
		s.warn(plan.Notice, caveat)
	}
	return nil
}

// offersSSH reports whether the peer could log in by touch now.
func (s *setUp) offersSSH(ctx context.Context) bool {
	a, lookUpErr := s.lookUp(ctx, s.peer)
	status, statusErr := s.daemon.Status(ctx)
	const name = string(prepared.SSH)
	return lookUpErr == nil && statusErr == nil && a.list.Has(name) && slices.Contains(status.Services, name)
}

// loginFails fails only a request that gives keys. Any other request has done all that it was asked.
func (s *setUp) loginFails(cause error) error {
	if len(s.Keys) > 0 {
		return plan.Fail(plan.NoLogin, cause.Error())
	}
	s.warn(plan.NoLogin, cause.Error())
	return nil
}

func (s *setUp) warnOfPasswords(probe login.Probe) {
	const cure = "; every copy of an image has the same ones, so turn PasswordAuthentication and KbdInteractiveAuthentication off on the board"
	lines := login.PasswordSettings(os.DirFS(s.machine.Root))
	switch {
	case len(lines) > 0:
		s.warn(plan.PasswordLogin, "passwords can still log in, by "+strings.Join(lines, " and ")+cure)
	case probe.Settings.TakePasswords():
		s.warn(plan.PasswordLogin, "passwords can still log in by ssh"+cure)
	}
}

// storeKeys checks the peer's rights once more, since a login outlasts every revocation.
func (s *setUp) storeKeys(ctx context.Context, probe login.Probe) error {
	if _, err := s.authorise(ctx, s.peer, s.Request); err != nil {
		return err
	}
	change, err := probe.MendHome(probe.Settings)
	if err != nil {
		return plan.Fail(plan.NoLogin, err.Error())
	}
	if change != "" {
		s.warn(plan.Notice, change)
	}
	if !probe.IsUsualKeyFile(probe.KeyFile) {
		if err := s.change(func(state *State) { state.KeyFile = probe.KeyFile }); err != nil {
			return err
		}
	}
	if err := probe.SetKeys(probe.KeyFile, s.Keys); err != nil {
		return plan.Fail(plan.CannotStore, fmt.Sprintf("the ssh keys were not stored in %s: %v; check the card, and that the service's ReadWritePaths has that folder", probe.KeyFile, err))
	}
	s.needsToLast(path.Dir(probe.KeyFile))
	return nil
}

func endpoints(addresses []netip.Addr, ports []uint16) (all []netip.AddrPort) {
	for _, address := range addresses {
		for _, port := range ports {
			all = append(all, netip.AddrPortFrom(address, port))
		}
	}
	return all
}

// hostKey returns the one that sshd has shown, or else the one that sshd usually shows.
func (m Machine) hostKey(answer login.Answer) string {
	key := answer.HostKey
	if key == nil {
		public, _ := os.ReadFile(m.path("etc/ssh/ssh_host_ed25519_key.pub")) // Without that file no key is known.
		key, _, _, _, _ = ssh.ParseAuthorizedKey(public)
	}
	if key == nil {
		return ""
	}
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
}
