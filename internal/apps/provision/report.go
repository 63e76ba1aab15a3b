package provision

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// These match the words that a command may have without quotes.
var (
	plainHost = regexp.MustCompile(`^[a-z0-9][a-z0-9_.-]*$`) // ssh puts a host's name in lower case.
	plainPath = regexp.MustCompile(`^/[A-Za-z0-9_./-]+$`)
)

func (s *setUp) print(ctx context.Context, result *plan.Result) error {
	r, err := s.board.Report(result)
	if err != nil {
		return err
	}
	if r.ByTouch {
		r.TouchCommand = s.touchCommand(ctx, r.User)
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

// touchCommand calls the board by its label on this device, or else by its ID.
func (s *setUp) touchCommand(ctx context.Context, user string) string {
	host := s.board.Peer.ID
	known, _ := s.daemon.TrustedPeers(ctx) // The ID works too.
	for _, peer := range known {
		if peer.ID == s.board.Peer.ID && plainHost.MatchString(peer.Label) {
			host = peer.Label
		}
	}
	nfcsec := "nfcsec -q"
	if plainPath.MatchString(s.daemon.Path) {
		nfcsec += " --socket " + s.daemon.Path
	}
	flags, arePlain := s.own.Flags()
	if !arePlain {
		return "" // No quoting holds in every shell, and in ssh's own expansion too.
	}
	proxy := nfcsec + flags + " connect ssh --peer %h"
	if runtime.GOOS == "windows" { // Its command prompt knows only double quotes.
		return fmt.Sprintf(`ssh -o "ProxyCommand=%s" %s@%s`, proxy, user, host)
	}
	return fmt.Sprintf("ssh -o ProxyCommand='%s' %s@%s", proxy, user, host)
}
