package login

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Settings are those that sshd applies to one user, by their keywords in lower case. They are nil
// if sshd could not be asked.
type Settings map[string][]string

// AskSSHD returns what sshd prints of its settings, for a user who comes from an address.
func AskSSHD(ctx context.Context, user string, from netip.Addr) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, "sshd", "-T", "-C", fmt.Sprintf("user=%s,host=%v,addr=%[2]v,laddr=%[2]v", user, from)).Output()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		return "", fmt.Errorf("sshd -T says %.300q", strings.TrimSpace(string(failed.Stderr)))
	}
	return string(out), err
}

// ParseSettings reads what AskSSHD has returned.
func ParseSettings(printed string) Settings {
	s := Settings{}
	for line := range strings.Lines(printed) {
		if words := strings.Fields(line); len(words) > 1 {
			keyword := strings.ToLower(words[0])
			s[keyword] = append(s[keyword], words[1:]...)
		}
	}
	return s
}

func (s Settings) is(keyword, value string) bool { return slices.Contains(s[keyword], value) }

func (s Settings) isSet(keyword string) bool { return len(s[keyword]) > 0 && !s.is(keyword, "none") }

// quote returns a setting as sshd_config would have it.
func (s Settings) quote(keyword string) string {
	return fmt.Sprintf("%s %.200s", keyword, strings.Join(s[strings.ToLower(keyword)], " "))
}

// TakePasswords reports whether the user's password would log in.
func (s Settings) TakePasswords() bool {
	needsMore := s.isSet("authenticationmethods") && !s.is("authenticationmethods", "any")
	admits := func(method string) bool { return !needsMore || s.is("authenticationmethods", method) }
	asksThroughPAM := s.is("usepam", "yes") && (s.is("kbdinteractiveauthentication", "yes") || s.is("challengeresponseauthentication", "yes"))
	return s.is("passwordauthentication", "yes") && admits("password") || asksThroughPAM && admits("keyboard-interactive")
}

// Ports returns those on which sshd listens, unless systemd listens for it.
func (s Settings) Ports() (ports []uint16) {
	for _, text := range s["listenaddress"] {
		if address, err := netip.ParseAddrPort(text); err == nil && !slices.Contains(ports, address.Port()) {
			ports = append(ports, address.Port())
		}
	}
	if len(ports) == 0 {
		return []uint16{22}
	}
	return ports
}

// KeyFile returns the path of a file from which sshd reads the keys of this user alone.
func (s Settings) KeyFile(u User) (string, error) {
	usual := path.Join(u.Home, keyFileNames[0])
	if s == nil {
		return usual, nil
	}
	expand := strings.NewReplacer("%%", "%", "%h", u.Home, "%u", u.Name, "%U", strconv.Itoa(u.UID))
	var own []string
	for _, pattern := range s["authorizedkeysfile"] {
		file := expand.Replace(pattern)
		switch {
		case pattern == "none" || strings.ContainsAny(pattern, "*?["):
		case !path.IsAbs(file):
			own = append(own, path.Join(u.Home, file))
		case file != pattern:
			own = append(own, path.Clean(file))
		}
	}
	switch {
	case slices.Contains(own, usual):
		return usual, nil
	case len(own) > 0:
		return own[0], nil
	}
	return "", fmt.Errorf("sshd's %s names no file of %s alone; add .ssh/authorized_keys to that line in the image", s.quote("AuthorizedKeysFile"), u.Name)
}

// CheckKeyIsEnough fails if no key could log a user in.
func (s Settings) CheckKeyIsEnough(u User) error {
	const cure = "change that in the image's /etc/ssh"
	keyIsEnough := !s.isSet("authenticationmethods") || s.is("authenticationmethods", "any") || s.is("authenticationmethods", "publickey")
	switch {
	case s.is("pubkeyauthentication", "no"):
		return fmt.Errorf("sshd has %s; %s", s.quote("PubkeyAuthentication"), cure)
	case u.UID == 0 && (s.is("permitrootlogin", "no") || s.is("permitrootlogin", "forced-commands-only")):
		return fmt.Errorf("sshd has %s; %s, or prepare it for another user", s.quote("PermitRootLogin"), cure)
	case !keyIsEnough:
		return fmt.Errorf("sshd has %s, so a key is not enough; %s", s.quote("AuthenticationMethods"), cure)
	case s.is("maxsessions", "0"):
		return fmt.Errorf("sshd has %s; %s", s.quote("MaxSessions"), cure)
	}
	return nil
}
