// Gendoc writes the man pages and shell completions below the folder it is given.
package main

import (
	"errors"
	"log"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/nfcsecd/nfcsecd/internal/cli"
	"github.com/nfcsecd/nfcsecd/internal/daemon"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: gendoc DIR")
	}
	if err := errors.Join(generate(os.Args[1], cli.Command(), "1"), generate(os.Args[1], daemon.Command(), "8")); err != nil {
		log.Fatal(err)
	}
}

func generate(share string, cmd *cobra.Command, section string) (err error) {
	in := func(dir, name string) string {
		err = errors.Join(err, os.MkdirAll(filepath.Join(share, dir), 0o755))
		return filepath.Join(share, dir, name)
	}
	cmd.DisableAutoGenTag = true
	written := errors.Join(
		doc.GenManTree(cmd, &doc.GenManHeader{Section: section, Source: "nfcsecd", Manual: "nfcsecd manual"}, in("man/man"+section, "")),
		cmd.GenBashCompletionFileV2(in("bash-completion/completions", cmd.Name()), true),
		cmd.GenZshCompletionFile(in("zsh/vendor-completions", "_"+cmd.Name())),
		cmd.GenFishCompletionFile(in("fish/vendor_completions.d", cmd.Name()+".fish"), true),
	)
	return errors.Join(err, written)
}
