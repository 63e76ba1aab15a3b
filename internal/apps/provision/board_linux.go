package provision

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/board"
)

func (a *app) serveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "serve", Short: "Be the board's side; its systemd unit runs this", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			return board.Serve(ctx, board.ThisMachine(), a.daemon, slog.New(slog.NewTextHandler(os.Stderr, nil)))
		},
	}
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
