package daemon

import (
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/config"
	"github.com/nfcsecd/nfcsecd/internal/version"
)

// Main is the nfcsecd program, and returns its exit status.
func Main() int {
	if err := Command().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "nfcsecd:", err)
		return 1
	}
	return 0
}

// Command returns nfcsecd's command line.
func Command() *cobra.Command {
	c := config.Default()
	cmd := &cobra.Command{
		Use:   "nfcsecd",
		Short: "Encrypted channels between two devices that touch",
		Long: `nfcsecd drives the NFC adapters, runs NFC-SEC (ECMA-385) with the device that
this one is held against, and offers programs encrypted channels to it.
Use it through nfcsec(1) or its Unix socket.`,
		Version: version.String(), Args: cobra.NoArgs, SilenceUsage: true, SilenceErrors: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			level := slog.LevelInfo
			if c.Verbose {
				level = slog.LevelDebug
			}
			return Run(ctx, c, slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level})), func() {})
		},
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return fmt.Errorf("%w; see nfcsecd --help", err) })
	c.AddFlags(cmd.Flags())
	return cmd
}
