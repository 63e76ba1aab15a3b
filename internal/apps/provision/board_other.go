//go:build !linux

package provision

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"
)

func (*app) prepareCommand() *cobra.Command { return needsLinux("prepare") }
func (*app) serveCommand() *cobra.Command   { return needsLinux("serve") }

func (*app) resetHere(context.Context) error {
	return errors.New("a board runs Linux; name it with --peer")
}

// needsLinux returns a command that only says so.
func needsLinux(name string) *cobra.Command {
	return &cobra.Command{
		Use: name, Short: "Only on Linux", DisableFlagParsing: true,
		RunE: func(*cobra.Command, []string) error {
			return fmt.Errorf("nfcsec-provision %s works only on Linux; here, use set-up or reset", name)
		},
	}
}
