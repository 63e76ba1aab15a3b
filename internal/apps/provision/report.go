package provision

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// A report is what set-up prints with --json.
type report struct {
	OK bool `json:"ok"`
	*plan.Failure
	*plan.Result
	Peer         string `json:"peer,omitempty"`
	Fingerprint  string `json:"fingerprint,omitempty"`
	Command      string `json:"command,omitempty"`
	TouchCommand string `json:"touch_command,omitempty"`

	EarlierOwners int `json:"earlier_owners,omitempty"`
}

// These match the words that a command may have without quotes.
var (
	userName  = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)
	plainHost = regexp.MustCompile(`^[a-z0-9][a-z0-9_.-]*$`) // ssh puts a host's name in lower case.
	plainPath = regexp.MustCompile(`^/[A-Za-z0-9_./-]+$`)
)

var errMalformed = errors.New("the board says that it is set up, but its user, address or host key is malformed")

func (s *setUp) print(ctx context.Context, result *plan.Result) error {
	r, err := s.newReport(ctx, result)
	if err != nil {
		return err
	}
	if s.json {
		return json.NewEncoder(os.Stdout).Encode(r)
	}
	addresses := strings.Join(r.Addresses, " ")
	if addresses == "" {
		addresses = "none; the board is on no network now"
	}
	var lines string
	for _, row := range [][2]string{{"address", addresses}, {"log in", r.Command}, {"by touch", r.TouchCommand}, {"host key", r.Fingerprint}} {
		if row[1] != "" {
			lines += fmt.Sprintf("%-8s  %s\n", row[0], row[1])
		}
	}
	_, err = fmt.Print(lines)
	return err
}

// newReport checks the board's words first, since they end up in commands that the user pastes.
func (s *setUp) newReport(ctx context.Context, result *plan.Result) (report, error) {
	hello := s.board.hello
	r := report{OK: true, Result: result, Peer: s.board.peer.ID, EarlierOwners: hello.EarlierOwners}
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
	if result.ByTouch {
		r.TouchCommand = s.touchCommand(ctx, result.User)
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
		say(warning.Message)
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

// touchCommand calls the board by its label on this device, or else by its ID.
func (s *setUp) touchCommand(ctx context.Context, user string) string {
	host := s.board.peer.ID
	known, _ := s.daemon.TrustedPeers(ctx) // The ID works too.
	for _, peer := range known {
		if peer.ID == s.board.peer.ID && plainHost.MatchString(peer.Label) {
			host = peer.Label
		}
	}
	nfcsec := "nfcsec -q"
	if plainPath.MatchString(s.daemon.Path) {
		nfcsec += " --socket " + s.daemon.Path
	}
	return fmt.Sprintf("ssh -o ProxyCommand='%s connect ssh --peer %%h' %s@%s", nfcsec, user, host)
}
