// Gendoc writes the man pages and shell completions below the folders it is given, one for each package.
package main

import (
	"errors"
	"log"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/apps/cli"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision"
	"github.com/nfcsecd/nfcsecd/internal/daemon"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: gendoc DIR PROVISION-DIR")
	}
	share := os.Args[1]
	err := errors.Join(
		generate(share, cli.Command(), "1", commandSections), generate(share, daemon.Command(), "8", daemonSections),
		configPage().write(share), generate(os.Args[2], provision.Command(), "1", provisionSections),
	)
	if err != nil {
		log.Fatal(err)
	}
}

func generate(share string, cmd *cobra.Command, section string, more []list) (err error) {
	in := func(dir, name string) string {
		err = errors.Join(err, os.MkdirAll(filepath.Join(share, dir), 0o755))
		return filepath.Join(share, dir, name)
	}
	written := errors.Join(
		writePages(share, cmd, section, more),
		cmd.GenBashCompletionFileV2(in("bash-completion/completions", cmd.Name()), true),
		cmd.GenZshCompletionFile(in("zsh/vendor-completions", "_"+cmd.Name())),
		cmd.GenFishCompletionFile(in("fish/vendor_completions.d", cmd.Name()+".fish"), true),
	)
	return errors.Join(err, written)
}
