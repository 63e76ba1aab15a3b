package cli

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nfcsecd/nfcsecd/internal/base/prompt"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/socket"
)

// maxCodeFile is the most bytes that a file with a setup code may have.
const maxCodeFile = 1024

func setupCodeCommand() *cobra.Command {
	return &cobra.Command{
		Use: "setup-code", Short: "Print a fresh code for pairing a device that has no screen", Args: exactly(0),
		Long: `Put the code in the device's image and on its setup label, and give it to nfcsec pair
--code-file on both sides. Whoever knows it can pair, so use one for each device.
It needs no daemon.`,
		Example: "  (umask 077; nfcsec setup-code >setup-code)",
		RunE: func(*cobra.Command, []string) error {
			_, err := fmt.Println(setupcode.New().Reveal())
			return err
		},
	}
}

// readSetupCode returns the text of a file, or one line if the file is a terminal.
func readSetupCode(ctx context.Context, path string) (string, error) {
	in, done, err := text.Open(path)
	if err != nil {
		return "", err
	}
	defer done()
	if term.IsTerminal(int(in.Fd())) {
		return prompt.Line(ctx, in, os.Stderr, "nfcsec: type the setup code, and press Enter\n")
	}
	content, err := text.Read(in, maxCodeFile)
	return string(content), err
}

func (a *app) pairByCode(ctx context.Context, terms socket.Terms, path string) error {
	typed, err := readSetupCode(ctx, path)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil { // The path is not quoted, since it may be the code itself.
		return badUsage(fmt.Errorf("cannot read the setup code: %w; give --code-file the name of a file, or - to type the code, since other users can see a command line", err))
	}
	code, err := setupcode.Parse(typed)
	if err != nil {
		return badUsage(err)
	}
	defer a.waitFor(ctx, "a peer that has the same setup code")()
	p, err := a.client.PairWithCode(ctx, code.Reveal(), terms, func(problem error) { printMessage(plainError(problem) + "; still waiting") })
	if err == nil {
		a.sayPaired(p)
	}
	return err
}
