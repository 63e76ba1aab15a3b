package network

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/durable"
)

const loginSection = "802-1x"

// setLogin has the board log in as one user. The CA goes in a file, since wpa_supplicant reads only
// the first certificate of one that is in the profile.
func (p profile) setLogin(s plan.Settings, caFolder string) error {
	// Each CA has its own file, so a trial never changes that of the network that works.
	caFile := filepath.Join(caFolder, fmt.Sprintf("ca-%.8x.pem", sha256.Sum256([]byte(s.CA))))
	if err := durable.WriteFile(caFile, []byte(s.CA)); err != nil {
		return fmt.Errorf("%w: %w", plan.ErrCannotStore, err)
	}
	methods, inner := []string{"peap", "ttls"}, "mschapv2"
	if s.PAP {
		methods, inner = []string{"ttls"}, "pap"
	}
	nameRule := "domain-suffix-match"
	if !strings.Contains(s.ServerName, ".") { // As a suffix, com would match a stranger's server.
		nameRule = "domain-match"
	}
	v := dbus.MakeVariant
	p[securitySection] = properties{"key-mgmt": v("wpa-eap")}
	p[loginSection] = properties{
		"eap": v(methods), "phase2-auth": v(inner),
		"identity": v(s.Identity), "password": v(string(s.Password)),
		"ca-cert": v(fileURL(caFile)), "system-ca-certs": v(false), nameRule: v(s.ServerName),
	}
	return nil
}

// fileURL returns a path as a profile has it.
func fileURL(path string) []byte { return []byte("file://" + path + "\x00") }

// removeUnusedCAs removes the CA files that no profile names.
func (m *Manager) removeUnusedCAs(ctx context.Context) error {
	names, _ := fs.Glob(os.DirFS(m.caFolder), "ca-*.pem") // The pattern is well formed.
	if len(names) == 0 {
		return nil
	}
	all, err := m.profiles(ctx)
	if err != nil {
		return err
	}
	used := map[string]bool{}
	for _, p := range all {
		used[string(value[[]byte](p[loginSection], "ca-cert"))] = true
	}
	for _, name := range names {
		file := filepath.Join(m.caFolder, name)
		if !used[string(fileURL(file))] {
			err = errors.Join(err, os.Remove(file))
		}
	}
	return err
}

// NetworkManager gives one reason for a wrong password and a wrong server.
var supplicantsLogins = []dbus.MatchOption{dbus.WithMatchSender(supplicant), dbus.WithMatchInterface(supplicant + ".Interface"), dbus.WithMatchMember("EAP")}

// A loginWatch follows wpa_supplicant through one login.
type loginWatch struct{ serverVerified bool }

// follow returns an error once a signal shows that the login has failed.
func (w *loginWatch) follow(signal *dbus.Signal, network string, e plan.Enterprise) error {
	var step, outcome string
	if dbus.Store(signal.Body, &step, &outcome) != nil {
		return nil //nolint:nilerr // It is another signal.
	}
	switch {
	case step == "remote certificate verification" && outcome == "success":
		w.serverVerified = true
	case step == "remote certificate verification":
		return plan.Fail(plan.WrongServer, fmt.Sprintf("the certificate of the server of %s was refused (%.100s), so the password was not sent; check the CA file, the server name %s and this device's clock", network, outcome, e.ServerName))
	case step != "completion" || outcome != "failure":
	case !w.serverVerified:
		return plan.Fail(plan.Failed, fmt.Sprintf("the server of %s ended the login before it showed a certificate; check the identity, and that the network has PEAP or TTLS", network))
	case e.PAP:
		return plan.Fail(plan.WrongPassword, fmt.Sprintf("%s has the right certificate, but did not take the password of %q; check both, and that the network has PAP", network, e.Identity))
	default:
		return plan.Fail(plan.WrongPassword, fmt.Sprintf("%s has the right certificate, but did not take the password of %q; check both, or give --pap if the network has only TTLS with PAP", network, e.Identity))
	}
	return nil
}
