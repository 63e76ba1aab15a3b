// Package cli is the nfcsec command. Data goes to standard output, and
// everything else to standard error.
package cli

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/control"
	"github.com/nfcsecd/nfcsecd/internal/version"
	"github.com/nfcsecd/nfcsecd/socket"
)

// An app is the settings that the commands share.
type app struct {
	client socket.Client
	quiet  bool
	json   bool
}

// Main is the nfcsec program, and returns its exit status.
func Main() int {
	if err := Command().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "nfcsec:", err)
		return 1
	}
	return 0
}

// Command returns nfcsec's command line.
func Command() *cobra.Command {
	a := &app{}
	root := &cobra.Command{
		Use:     "nfcsec",
		Short:   "Talk to a program on the device that this one touches",
		Version: version.String(), SilenceUsage: true, SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	flags := root.PersistentFlags()
	flags.StringVar(&a.client.Path, "socket", "", "`PATH` of the daemon's socket (default $NFCSEC_SOCKET or "+control.DefaultPath+")")
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "print only data and errors")
	root.AddCommand(a.listenCommand(), a.connectCommand(), a.secretCommand(), a.statusCommand(), a.idCommand(),
		a.monitorCommand(), a.doctorCommand())
	return root
}

// say tells the user what is going on.
func (a *app) say(message string) {
	if !a.quiet {
		fmt.Fprintln(os.Stderr, "nfcsec:", message)
	}
}

// exactly requires n arguments, and shows the usage line otherwise.
func exactly(n int) cobra.PositionalArgs { return between(n, n) }

func between(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// withPeerFlags gives cmd the flags that say which peers will do.
func (a *app) withPeerFlags(cmd *cobra.Command) *cobra.Command {
	f := cmd.Flags()
	f.BoolVar(&a.client.Paired, "paired", false, "only with a paired peer")
	f.StringVar(&a.client.Peer, "peer", "", "only with the peer that has this `ID`")
	f.StringVar(&a.client.Adapter, "adapter", "", "only on the adapter `NAME`")
	f.DurationVar(&a.client.Timeout, "timeout", 0, "give up waiting after `DURATION`, such as 30s (default never)")
	return cmd
}

func (a *app) withJSONFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.json, "json", false, "print JSON")
	return cmd
}

func describe(p socket.Peer) string {
	switch {
	case p.ID == "":
		return "a peer with no identity"
	case p.Paired:
		return p.ID + " (paired)"
	}
	return p.ID + " (not paired)"
}
