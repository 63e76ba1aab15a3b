package cli

import (
	"cmp"
	"context"
	"regexp"
	"time"

	"github.com/spf13/cobra"
)

// completionTimeout keeps a shell from hanging on a daemon that does not answer.
const completionTimeout = time.Second

func completeFiles(*cobra.Command, []string, string) ([]cobra.Completion, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveDefault
}

func completeFolders(*cobra.Command, []string, string) ([]cobra.Completion, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveFilterDirs
}

// firstArgument applies complete to a command's first argument, and offers nothing after it.
func firstArgument(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return complete(cmd, args, typed)
	}
}

// A peer may have chosen its label. Bash expands what it is offered, so only plain labels are.
var plainLabel = regexp.MustCompile(`^[\pL\pN][\pL\pN\pM._-]*$`)

func (a *app) completePeers(cmd *cobra.Command, _ []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	list, _ := a.client.TrustedPeers(ctx) // Without a daemon there is nothing to offer.
	for _, p := range list {
		names = append(names, cmp.Or(plainLabel.FindString(p.Label), p.ID))
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (a *app) completeAdapters(cmd *cobra.Command, _ []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	status, _ := a.client.Status(ctx) // Without a daemon there is nothing to offer.
	for _, adapter := range status.Adapters {
		names = append(names, adapter.Name)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
