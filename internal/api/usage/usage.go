// Package usage words the mistakes on a command line, for nfcsecd and nfcsec alike.
package usage

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// FlagError is a command's FlagErrorFunc.
func FlagError(cmd *cobra.Command, err error) error {
	if strings.Contains(err.Error(), "PRIVATE KEY") { // Its dashes make it look like a flag.
		return errors.New("a private key is on the command line, where other users can see it; name a file instead")
	}
	if bad, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		switch flag := bad.GetFlag(); flag.Value.Type() {
		case "duration":
			return fmt.Errorf("bad --%s %.40q; write a time with its unit, such as 30s or 5m", flag.Name, bad.GetValue())
		case "list":
			return fmt.Errorf("bad --%s: %w", flag.Name, errors.Unwrap(bad))
		case "bool":
			return fmt.Errorf("bad --%s %.40q; write true or false, or just --%[1]s", flag.Name, bad.GetValue())
		}
	}
	return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
}

// Words returns a completion that offers these words, and no files.
func Words(words ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)
}
