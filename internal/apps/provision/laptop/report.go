package laptop

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// A Report is what set-up prints with --json.
type Report struct {
	OK bool `json:"ok"`
	*plan.Failure
	*plan.Result
	Peer         string `json:"peer,omitempty"`
	Fingerprint  string `json:"fingerprint,omitempty"`
	Command      string `json:"command,omitempty"`
	TouchCommand string `json:"touch_command,omitempty"`

	EarlierOwners int `json:"earlier_owners,omitempty"`
}

// userName matches the names that a command may have without quotes.
var userName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)

var errMalformed = errors.New("the board says that it is set up, but its user, address or host key is malformed")

// Report checks the board's words first, since they end up in commands that the user pastes.
func (b *Board) Report(result *plan.Result) (Report, error) {
	hello := b.Hello
	r := Report{OK: true, Result: result, Peer: b.Peer.ID, EarlierOwners: hello.EarlierOwners}
	for _, address := range result.Addresses {
		parsed, err := netip.ParseAddr(address)
		if err != nil || parsed.Zone() != "" {
			return r, errMalformed
		}
	}
	if hello.NetworkOnly {
		r.Result = &plan.Result{Addresses: result.Addresses, Warnings: result.Warnings}
		return r, nil
	}
	if !userName.MatchString(result.User) {
		return r, errMalformed
	}
	if result.HostKey != "" || result.Login != "" {
		key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(result.HostKey))
		if err != nil {
			return r, errMalformed
		}
		result.HostKey = strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
		r.Fingerprint = ssh.FingerprintSHA256(key)
	}
	isOlderBoard := len(hello.Takes) == 0
	switch {
	case result.Login != "":
		at, err := netip.ParseAddrPort(result.Login)
		if err != nil || at.Addr().Zone() != "" {
			return r, errMalformed
		}
		r.Command = sshCommand(result.User, at)
	case isOlderBoard && len(result.Addresses) > 0:
		warning := plan.Warning{Code: plan.Unchecked, Message: "the login was not checked, since the board's nfcsec-provision is older"}
		b.Say(warning.Message)
		result.Warnings = append(result.Warnings, warning)
		r.Command = fmt.Sprintf("ssh %s@%s", result.User, result.Addresses[0])
	}
	return r, nil
}

func sshCommand(user string, at netip.AddrPort) string {
	const usualPort = 22
	if at.Port() == usualPort {
		return fmt.Sprintf("ssh %s@%v", user, at.Addr())
	}
	return fmt.Sprintf("ssh -p %d %s@%v", at.Port(), user, at.Addr())
}
