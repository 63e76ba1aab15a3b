package provision

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/laptop"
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
			if a.own.IsWanted() {
				return errors.New("name the board with --peer; only a board that resets itself needs none, and that uses its daemon")
			}
			return a.resetHere(cmd.Context())
		},
	})
	a.withOwnDevice(cmd)
	cmd.Flags().StringVar(&peer, "peer", "", "reset the `BOARD` with this name or ID, by touch")
	return cmd
}

func (a *app) resetByTouch(ctx context.Context, peer string) error {
	r := &laptop.Board{Client: a.daemon.WithPeer(peer), Say: say}
	defer a.own.ReportProblems(ctx, say)()
	say("hold this device against the board")
	preview, err := r.PreviewReset(ctx)
	if err != nil {
		return err
	}
	if err := confirmReset(ctx, strconv.Quote(peer), preview); err != nil {
		return err
	}
	err = r.Reset(ctx)
	if err != nil && plan.FailureOf(err).Code != plan.Unclean {
		say("if the reset has begun, the board completes it by itself; then stop trusting the board with nfcsec unpair " + r.Peer.ID)
		return err
	}
	if err == nil {
		sayReset(preview)
	}
	a.stopTrusting(ctx, r.Peer.ID)
	return err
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
