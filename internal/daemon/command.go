package daemon

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/api/version"
	"github.com/nfcsecd/nfcsecd/internal/base/usage"
	"github.com/nfcsecd/nfcsecd/internal/daemon/config"
	"github.com/nfcsecd/nfcsecd/internal/link/transports"
	"github.com/nfcsecd/nfcsecd/internal/store"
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
	var path string
	var check, initOnly bool
	cmd := &cobra.Command{
		Use:   "nfcsecd",
		Short: "Encrypted channels between two devices that touch",
		Long: `nfcsecd drives the NFC adapters, runs NFC-SEC (ECMA-385) with the device that
this one is held against, and offers programs encrypted channels to it.
Use it through nfcsec(1), its Unix socket or D-Bus.

Each setting is also a key of the config file, where a flag wins. SIGHUP reads
the file again, and SIGUSR1 logs the number of goroutines.`,
		Version: version.String(), Args: cobra.NoArgs, SilenceUsage: true, SilenceErrors: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			for _, repeat := range usage.Repeats(cmd, os.Args[1:]) { // A unit's drop-in may mean to override a flag.
				fmt.Fprintln(os.Stderr, "nfcsecd:", repeat)
			}
			load := func() (config.Config, error) { return config.Load(path, cmd.Flags()) }
			c, err := load()
			if err != nil {
				return err
			}
			if check {
				_, err = fmt.Print(c)
				return err
			}
			if initOnly {
				return initState(c.StateDir)
			}
			disableHugePages()
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			return run(ctx, c, load)
		},
	}
	cmd.SetFlagErrorFunc(usage.FlagError)
	cmd.Flags().AddFlagSet(new(config.Default()).Flags())
	cmd.Flags().StringVar(&path, "config", "", "read settings from `FILE` (default "+config.DefaultPath+", if it exists)")
	cmd.Flags().BoolVar(&check, "check", false, "print the settings that would apply, and exit")
	cmd.Flags().BoolVar(&initOnly, "init", false, "make an identity in the state directory unless it has one, check its "+store.CertificateName+", print the ID, and exit")
	cmd.MarkFlagsMutuallyExclusive("check", "init")
	for flag, words := range map[string][]string{
		"role": {"auto", "initiator", "target", "card"}, "suite": {"noise", "nfc-sec-01"}, "bus": {"system", "session", "none"},
		"transport": transports.Prefixes(), "adapter": nil, "name": nil, "resume": nil,
	} {
		_ = cmd.RegisterFlagCompletionFunc(flag, usage.Words(words...)) // It fails only for a flag that does not exist.
	}
	return cmd
}

// initState is nfcsecd --init.
func initState(dir string) error {
	stored, err := store.Load(dir)
	if err != nil {
		return err
	}
	defer stored.Close()
	if problems := stored.Problems(); len(problems) > 0 {
		return errors.New(problems[0])
	}
	_, err = fmt.Println(stored.ID())
	return err
}

// disableHugePages keeps a small heap small. By default Linux rounds each part of
// it up to 2 MiB, some minutes after the daemon starts.
func disableHugePages() {
	_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0) // A kernel without them needs nothing.
}
