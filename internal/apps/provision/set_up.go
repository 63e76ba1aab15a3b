package provision

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A report is what set-up prints with --json.
type report struct {
	OK bool `json:"ok"`
	*plan.Failure
	*plan.Result
	Peer        string `json:"peer,omitempty"`
	Fingerprint string `json:"fingerprint,omitempty"`

	EarlierOwners int `json:"earlier_owners,omitempty"`
}

// A setUp is one run of the command.
type setUp struct {
	*app
	board    remote
	label    *setupcode.Label // nil for a board that was set up before
	settings plan.Settings

	mayAsk, typedPassword bool
}

func (a *app) setUpCommand() *cobra.Command {
	var o options
	cmd := a.withMaxTime(&cobra.Command{
		Use: "set-up", Short: "Give the board that this device touches its Wi-Fi, its name and your ssh key", Args: exactly(0),
		Long: `On a terminal it asks for what is missing, and offers the networks that the board
sees. A new board needs its setup label, and root on this device to pair with it.
After that, the same command changes what it is given, with no setup label.

You may lift the laptop while the board joins, and touch it again for the verdict.`,
		Example: "  sudo nfcsec-provision set-up\n  nfcsec-provision set-up --peer sensor --network Office --password-file office.txt",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			s := &setUp{app: a, mayAsk: onTerminal()}
			if s.label, s.settings, err = o.load(cmd.Flags()); err != nil {
				return plan.Fail(plan.BadSettings, err.Error())
			}
			s.board.daemon = a.daemon
			s.board.daemon.Peer = o.Peer
			return s.run(cmd.Context())
		},
	})
	o.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&a.json, "json", false, "print the result, or the failure's code, as one line of JSON")
	return cmd
}

func (s *setUp) run(ctx context.Context) error {
	if err := s.beforeTheTouch(ctx); err != nil {
		return err
	}
	say("hold this device against the board")
	hello, err := s.reach(ctx)
	if err != nil {
		return err
	}
	if hello.EarlierOwners > 0 && !hello.Settled {
		say(fmt.Sprintf("this board is not new; earlier owners: %d. Each had root on it; unless you trust them, write its card again and prepare it", hello.EarlierOwners))
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go reportParting(ctx, s.board.daemon)
	if err := s.complete(ctx, hello); err != nil {
		return err
	}
	result, err := s.apply(ctx)
	if err != nil {
		return err
	}
	if s.label != nil && s.settings.HostName != "" {
		if _, err := s.daemon.SetLabel(ctx, s.board.peer.ID, s.settings.HostName); err != nil && len(hello.Fleets) == 0 {
			say("the board keeps its earlier name on this device, since " + err.Error())
		}
	}
	if result.Unpaired > 0 {
		say(fmt.Sprintf("other devices had paired with the board before you, and have been removed: %d", result.Unpaired))
	}
	for _, way := range result.WaysIn {
		say("an earlier owner may still get in by " + way)
	}
	for _, fleetKey := range hello.Fleets {
		say(fmt.Sprintf("the board is in the fleet of %s, whose members keep what their certificates allow", fleetKey))
	}
	return s.print(result)
}

// beforeTheTouch asks for and checks what does not depend on the board.
func (s *setUp) beforeTheTouch(ctx context.Context) error {
	known, err := s.daemon.TrustedPeers(ctx)
	if err != nil {
		return err
	}
	fleets, err := s.daemon.Fleets(ctx)
	if err != nil {
		return err
	}
	if s.label == nil && s.board.daemon.Peer == "" && s.mayAsk {
		err = askUntilValid(ctx, "The board's setup label, or nothing if you have set it up before:", false, func(typed string) error {
			label, err := setupcode.ParseLabel(typed)
			if err == nil {
				s.label = &label
			} else if strings.TrimSpace(typed) == "" {
				return nil
			}
			return err
		})
	}
	switch isNew := s.label != nil && !slices.ContainsFunc(known, func(p socket.TrustedPeer) bool { return s.label.Pins(p.ID) }); {
	case err != nil:
		return err
	case s.label == nil && len(known) == 0 && len(fleets) == 0 && s.board.daemon.Peer == "":
		return plan.Fail(plan.BadSettings, "this device knows no board yet; give the setup label with --label-file")
	case isNew && len(s.settings.Network) == 0 && !s.mayAsk:
		return plan.Fail(plan.BadSettings, "a new board needs a network; give --network, or run this in a terminal")
	case isNew:
		return s.findKeys(ctx)
	}
	return nil
}

// findKeys gives a new board the user's own keys, unless others are named.
func (s *setUp) findKeys(ctx context.Context) (err error) {
	switch files := ownKeyFiles(); {
	case len(s.settings.Keys) > 0:
		return nil
	case len(files) > 0:
		say("using the ssh keys in " + strings.Join(files, ", "))
		s.settings.Keys, err = readKeys(files)
		return err
	case !s.mayAsk:
		return plan.Fail(plan.BadSettings, "there is no ssh key in ~/.ssh; make one with ssh-keygen -t ed25519, or give --ssh-key")
	}
	return askUntilValid(ctx, "The file with your public ssh key:", false, func(path string) (err error) {
		s.settings.Keys, err = readKeys([]string{besideFile(".", strings.TrimSpace(path))})
		return err
	})
}

func (s *setUp) reach(ctx context.Context) (plan.Hello, error) {
	if s.label != nil {
		if err := s.board.findByLabel(ctx, *s.label); err != nil {
			return plan.Hello{}, err
		}
		return s.board.pair(ctx, *s.label)
	}
	hello, err := s.board.greet(ctx)
	if err == nil && !hello.Trusted {
		err = distrust(hello)
	}
	return hello, err
}

// complete asks for what this board lacks.
func (s *setUp) complete(ctx context.Context, hello plan.Hello) error {
	given := s.settings
	if !hello.Settled && !hello.NetworkOnly {
		if err := s.findKeys(ctx); err != nil {
			return err
		}
	}
	givenNothing := given.HostName == "" && given.Country == "" && len(given.Keys) == 0
	wantsNetwork := len(given.Network) > 0 || !hello.Settled || givenNothing
	if !s.mayAsk || !wantsNetwork {
		return nil
	}
	if hello.Country == "" && given.Country == "" {
		err := askUntilValid(ctx, "The country that the board is in, such as DE or US:", false, func(typed string) error {
			s.settings.Country = strings.ToUpper(strings.TrimSpace(typed))
			return plan.CheckCountry(cmp.Or(s.settings.Country, "?"))
		})
		if err != nil {
			return err
		}
	}
	if len(given.Network) > 0 {
		return nil
	}
	return s.chooseNetwork(ctx)
}

func (s *setUp) chooseNetwork(ctx context.Context) error {
	scan, err := s.board.request(ctx, plan.Request{Action: plan.Scan, Settings: plan.Settings{Country: s.settings.Country}})
	if err != nil {
		return err
	}
	for i, n := range scan.Networks {
		fmt.Fprintf(os.Stderr, "%3d  %3d%%  %-11s %q\n", i+1, n.Strength, text.Clean(string(n.Security), 11), n.Name)
	}
	var security plan.Security
	err = askUntilValid(ctx, "The network's number, or its name:", false, func(typed string) error {
		i := slices.IndexFunc(scan.Networks, func(n plan.Network) bool { return string(n.Name) == typed })
		if number, err := strconv.Atoi(strings.TrimSpace(typed)); err == nil && number >= 1 && number <= len(scan.Networks) {
			i = number - 1
		}
		if s.settings.Network = []byte(typed); i >= 0 {
			s.settings.Network, security = scan.Networks[i].Name, scan.Networks[i].Security
		} else if typed == "" {
			return errors.New("choose one, or press Ctrl-C")
		}
		return s.settings.Check()
	})
	if err == nil && (security == plan.WPA2 || security == plan.WPA3) {
		err = s.askPassword(ctx)
	}
	return err
}

func (s *setUp) askPassword(ctx context.Context) error {
	s.typedPassword = true
	return askUntilValid(ctx, fmt.Sprintf("The password of %q:", s.settings.Network), true, func(typed string) error {
		if s.settings.Password = plan.Password(typed); typed == "" {
			return errors.New("type it, or press Ctrl-C")
		}
		return s.settings.Password.Check()
	})
}

// apply asks again for a password that was typed, or is missing. One from a file is the file's to correct.
func (s *setUp) apply(ctx context.Context) (*plan.Result, error) {
	for {
		event, err := s.board.request(ctx, plan.Request{Action: plan.Apply, Settings: s.settings})
		switch {
		case err == nil && event.Result == nil:
			return nil, errors.New("the board gave no result; upgrade nfcsec-provision on it")
		case err == nil:
			return event.Result, nil
		}
		if code := plan.FailureOf(err).Code; !s.mayAsk || code != plan.NoPassword && (code != plan.WrongPassword || !s.typedPassword) {
			return nil, err
		}
		say(err.Error())
		if err := s.askPassword(ctx); err != nil {
			return nil, err
		}
	}
}

var userName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)

// print checks the board's words first, since they end up in a command that the user pastes.
func (s *setUp) print(r *plan.Result) error {
	errMalformed := errors.New("the board says that it is set up, but its user, address or host key is malformed")
	badAddress := func(address string) bool {
		parsed, err := netip.ParseAddr(address)
		return err != nil || parsed.Zone() != ""
	}
	if slices.ContainsFunc(r.Addresses, badAddress) {
		return errMalformed
	}
	out := report{OK: true, Result: r, Peer: s.board.peer.ID, EarlierOwners: s.board.hello.EarlierOwners}
	if s.board.hello.NetworkOnly {
		out.Result = &plan.Result{Addresses: r.Addresses}
		return s.printReport(out)
	}
	key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(r.HostKey))
	if err != nil || !userName.MatchString(r.User) {
		return errMalformed
	}
	r.HostKey = strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
	out.Fingerprint = ssh.FingerprintSHA256(key)
	return s.printReport(out)
}

func (s *setUp) printReport(r report) error {
	if s.json {
		return json.NewEncoder(os.Stdout).Encode(r)
	}
	lines := "address   none; the board is on no Wi-Fi network now\n"
	if len(r.Addresses) > 0 {
		lines = fmt.Sprintf("address   %s\n", strings.Join(r.Addresses, " "))
	}
	if len(r.Addresses) > 0 && r.User != "" {
		lines += fmt.Sprintf("log in    ssh %s@%s\n", r.User, r.Addresses[0])
	}
	if r.Fingerprint != "" {
		lines += fmt.Sprintf("host key  %s\n", r.Fingerprint)
	}
	_, err := fmt.Print(lines)
	return err
}
