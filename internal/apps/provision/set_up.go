package provision

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/laptop"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A setUp is one run of the command.
type setUp struct {
	*app
	board    laptop.Board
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
sees. A new board needs its setup label. After that, the same command changes what it
is given, with no setup label. Through the daemon, a new board also needs root on this
device; with --transport, it needs neither.

You may lift the laptop while the board joins, and touch it again for the verdict.`,
		Example: "  nfcsec-provision set-up --transport pcsc\n  sudo nfcsec-provision set-up\n  nfcsec-provision set-up --peer sensor --network Office --password-file office.txt\n  nfcsec-provision set-up --peer sensor --wired --address 192.168.1.20/24 --gateway 192.168.1.1 --dns 192.168.1.1",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			s := &setUp{app: a, mayAsk: onTerminal()}
			s.label, s.settings, err = o.load(cmd.Flags())
			if err != nil {
				return plan.Fail(plan.BadSettings, err.Error())
			}
			s.board = laptop.Board{Client: a.daemon, Say: say}
			s.board.Client.Peer = o.Peer
			return s.run(cmd.Context())
		},
	})
	o.addFlags(cmd.Flags())
	a.withOwnDevice(cmd)
	cmd.Flags().BoolVar(&a.json, "json", false, "print the result, or the failure's code, as one line of JSON")
	return cmd
}

func (s *setUp) run(ctx context.Context) error {
	if err := s.beforeTheTouch(ctx); err != nil {
		return err
	}
	defer s.own.ReportProblems(ctx, say)()
	hello, err := s.board.Reach(ctx, s.label)
	if err != nil {
		return err
	}
	defer s.board.ReportParting(ctx)()
	if err := s.complete(ctx, hello); err != nil {
		return err
	}
	result, err := s.apply(ctx)
	if err != nil {
		return err
	}
	if s.label != nil {
		s.board.Rename(ctx, s.settings.HostName)
	}
	s.board.SayWhoElse(result)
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
	if s.label == nil && s.board.Client.Peer == "" && s.mayAsk {
		if err := s.askLabel(ctx); err != nil {
			return err
		}
	}
	isNew := s.label != nil && !slices.ContainsFunc(known, func(p socket.TrustedPeer) bool { return s.label.Pins(p.ID) })
	switch {
	case s.label == nil && len(known) == 0 && len(fleets) == 0 && s.board.Client.Peer == "":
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

// apply sends the settings, and sends them again for as long as the user mends what the board has refused.
func (s *setUp) apply(ctx context.Context) (*plan.Result, error) {
	for {
		result, err := s.board.Apply(ctx, s.settings)
		if err == nil {
			return result, nil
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
