package provision

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/socket"
)

func (a *app) resetCommand() *cobra.Command {
	var peer string
	cmd := a.withMaxTime(&cobra.Command{
		Use: "reset", Short: "Make a board ready for its next owner", Args: exactly(0),
		Long: `It removes the board's pairings, its Wi-Fi networks and the ssh keys of every
account, and makes its setup label work again. The board leaves its fleets, unless
it has no setup label or knows this device by a certificate. Run it as root on the
board, or with --peer on the owner's laptop, which then unpairs the board.

It first says what would stay, and then reads y or n from standard input.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("peer") {
				return a.resetByTouch(cmd.Context(), peer)
			}
			return a.resetHere(cmd.Context())
		},
	})
	cmd.Flags().StringVar(&peer, "peer", "", "reset the `BOARD` with this name or ID, by touch")
	return cmd
}

func (a *app) resetHere(ctx context.Context) error {
	machine := board.ThisMachine()
	if !machine.Has(board.StateFile) {
		return errors.New("this machine is no prepared board, or you are not root; to reset a board by touch, name it with --peer")
	}
	preview, err := machine.PreviewReset(ctx, a.daemon, false)
	if err != nil {
		return err
	}
	if err := confirmReset(ctx, "this machine", preview); err != nil {
		return err
	}
	if err := machine.Reset(ctx); err != nil {
		return err
	}
	sayReset(preview)
	say("devices that have paired the board still trust it; run nfcsec unpair on each")
	return nil
}

func (a *app) resetByTouch(ctx context.Context, peer string) error {
	r := &remote{daemon: a.daemon.WithPeer(peer)}
	say("hold this device against the board")
	preview, err := r.previewReset(ctx)
	if err != nil {
		return err
	}
	if err := confirmReset(ctx, strconv.Quote(peer), preview); err != nil {
		return err
	}
	err = r.reset(ctx)
	if err != nil && plan.FailureOf(err).Code != plan.Unclean {
		say("if the reset has begun, the board completes it by itself; then stop trusting the board with nfcsec unpair " + r.peer.ID)
		return err
	}
	if err == nil {
		sayReset(preview)
	}
	a.stopTrusting(ctx, r.peer.ID)
	return err
}

// previewReset fails if the board would refuse the reset.
func (r *remote) previewReset(ctx context.Context) (*plan.Preview, error) {
	last, err := r.request(ctx, plan.Request{Action: plan.PreviewReset})
	// A board that has an owner finds this request bad only if it does not know the action.
	if err != nil && r.hello.Owned && plan.FailureOf(err).Code == plan.BadSettings {
		unknown := "the ssh keys of other accounts, and sshd's settings, since the board's nfcsec-provision is older"
		return &plan.Preview{WaysIn: []string{unknown}, FleetsLeft: r.hello.Fleets}, nil
	}
	if err == nil && last.Preview == nil {
		return nil, errors.New("the board does not say what a reset would leave; upgrade nfcsec-provision on it")
	}
	return last.Preview, err
}

func (r *remote) reset(ctx context.Context) error {
	before := r.hello
	_, err := r.request(ctx, plan.Request{Action: plan.Reset})
	// If the devices part before the verdict, the board has forgotten this device and its owner.
	ownerIsGone := before.Owned && !r.hello.Owned && !r.hello.Trusted
	switch {
	case !ownerIsGone:
		return err
	case r.hello.Unclean:
		return plan.ErrUnclean
	}
	return nil
}

// confirmReset says what a reset leaves, and fails unless the user then agrees.
func confirmReset(ctx context.Context, what string, preview *plan.Preview) error {
	for _, way := range preview.WaysIn {
		say("a reset cannot remove " + way)
	}
	say("passwords, other kinds of network, open sessions, and programs and files that were added stay too; to be rid of all, write the card again")
	for _, key := range preview.FleetsKept {
		say(fmt.Sprintf("the board stays in the fleet of %s, whose members keep what their certificates allow", key))
	}
	for _, key := range preview.FleetsLeft {
		say(fmt.Sprintf("the board leaves the fleet of %s; a copy of its certificate would still be trusted there, so revoke that with nfcsec fleet revoke", key))
	}
	if preview.Label != "" {
		say(fmt.Sprintf("the board's setup label is %s; if the printed one differs, as it does after nfcsec reset, replace it", preview.Label))
	}
	if !agrees(ctx, fmt.Sprintf("remove every pairing, Wi-Fi network and ssh key from %s?", what)) {
		return errors.New("nothing was reset")
	}
	return nil
}

func sayReset(preview *plan.Preview) {
	switch {
	case preview.NoLabel:
		say("the board is reset, and its fleet can set it up again")
	case preview.Label != "":
		say("the board is reset, and can be set up with the setup label above")
	default:
		say("the board is reset, and its setup label works again")
	}
}

// stopTrusting unpairs a board that has been reset, since its next owner gets its ID.
func (a *app) stopTrusting(ctx context.Context, id string) {
	peers, err := a.daemon.TrustedPeers(ctx)
	isPaired := func(p socket.TrustedPeer) bool { return p.ID == id && p.Owner == "" }
	if err == nil && !slices.ContainsFunc(peers, isPaired) {
		return
	}
	if _, err := a.daemon.Unpair(ctx, id); err != nil {
		say(fmt.Sprintf("this device still trusts the board, since %v; run: sudo nfcsec unpair %s", err, id))
		return
	}
	say("this device has unpaired the board")
}
