package provision

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A setUp is one run of the command.
type setUp struct {
	*app
	board    remote
	label    *setupcode.Label // nil for a board that was set up before
	settings plan.Settings

	mayAsk bool
	typed  struct{ network, login, password, address bool } // What a file has given is the file's to correct.
}

func (a *app) setUpCommand() *cobra.Command {
	var o options
	cmd := a.withMaxTime(&cobra.Command{
		Use: "set-up", Short: "Give the board that this device touches its network, its name and your ssh key", Args: exactly(0),
		Long: `On a terminal it asks for what is missing, and offers the networks that the board
sees. A new board needs its setup label, and root on this device to pair with it.
After that, the same command changes what it is given, with no setup label.

You may lift the laptop while the board joins, and touch it again for the verdict.`,
		Example: "  sudo nfcsec-provision set-up\n  nfcsec-provision set-up --peer sensor --network Office --password-file office.txt\n  nfcsec-provision set-up --peer sensor --wired --address 192.168.1.20/24 --gateway 192.168.1.1 --dns 192.168.1.1",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			s := &setUp{app: a, mayAsk: onTerminal()}
			s.label, s.settings, err = o.load(cmd.Flags())
			if err != nil {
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
	return s.print(ctx, result)
}

// beforeTheTouch asks for and checks what does not depend on the board.
func (s *setUp) beforeTheTouch(ctx context.Context) error {
	if s.mayAsk && s.settings.Enterprise != (plan.Enterprise{}) {
		if err := s.completeLogin(ctx); err != nil {
			return err
		}
	}
	if err := s.settings.Check(); err != nil {
		return err
	}
	known, err := s.daemon.TrustedPeers(ctx)
	if err != nil {
		return err
	}
	fleets, err := s.daemon.Fleets(ctx)
	if err != nil {
		return err
	}
	if s.label == nil && s.board.daemon.Peer == "" && s.mayAsk {
		if err := s.askLabel(ctx); err != nil {
			return err
		}
	}
	isNew := s.label != nil && !slices.ContainsFunc(known, func(p socket.TrustedPeer) bool { return s.label.Pins(p.ID) })
	switch {
	case s.label == nil && len(known) == 0 && len(fleets) == 0 && s.board.daemon.Peer == "":
		return plan.Fail(plan.BadSettings, "this device knows no board yet; give the setup label with --label-file")
	case isNew && !s.settings.HasNetwork() && !s.mayAsk:
		return plan.Fail(plan.BadSettings, "a new board needs a network; give --network or --wired, or run this in a terminal")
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

// apply sends the settings, and sends them again for as long as the user mends what the board has refused.
func (s *setUp) apply(ctx context.Context) (*plan.Result, error) {
	for {
		if err := s.settings.CheckTaken(s.board.hello); err != nil {
			return nil, err
		}
		event, err := s.board.request(ctx, plan.Request{Action: plan.Apply, Settings: s.settings})
		switch {
		case err == nil && event.Result == nil:
			return nil, errors.New("the board gave no result; upgrade nfcsec-provision on it")
		case err == nil:
			return event.Result, nil
		}
		mend := s.questionFor(plan.FailureOf(err).Code)
		if mend == nil {
			return nil, err
		}
		say(err.Error())
		if askErr := mend(ctx); errors.Is(askErr, errNoAnswer) {
			return nil, err
		} else if askErr != nil {
			return nil, askErr
		}
	}
}
