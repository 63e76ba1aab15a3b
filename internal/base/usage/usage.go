// Package usage words the mistakes on a command line, for nfcsecd and nfcsec alike.
package usage

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// FlagError is a command's FlagErrorFunc.
func FlagError(cmd *cobra.Command, err error) error {
	holdsKey := func(arg string) bool { return strings.Contains(arg, "PRIVATE KEY") }
	if slices.ContainsFunc(os.Args, holdsKey) { // Its dashes make it look like a flag.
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

// A Repeat is a flag that was given twice with different values, of which the last counts.
type Repeat struct{ Flag, Last string }

func (r Repeat) String() string {
	return fmt.Sprintf("--%s is given twice, and only the last counts: %.80q", r.Flag, r.Last)
}

// Repeats returns those on a command line that cmd has parsed.
func Repeats(cmd *cobra.Command, args []string) (list []Repeat) {
	last := map[string]string{}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.AddFlagSet(cmd.Flags())
	if rest := cmd.Flags().Args(); len(rest) <= len(args) && slices.Equal(args[len(args)-len(rest):], rest) {
		args = args[:len(args)-len(rest)] // A program's own flags may be among them.
	}
	_ = flags.ParseAll(args, func(f *pflag.Flag, value string) error { // It has been parsed before.
		if _, isList := f.Value.(pflag.SliceValue); !isList {
			if before, given := last[f.Name]; given && before != value {
				list = append(list, Repeat{f.Name, value})
			}
			last[f.Name] = value
		}
		return nil
	})
	return list
}
