package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/socket"
)

// maxCodeFile is the most bytes that a file with a setup code may have.
const maxCodeFile = 1024

func setupCodeCommand() *cobra.Command {
	return &cobra.Command{
		Use: "setup-code", Short: "Print a fresh code for pairing a device that has no screen", Args: exactly(0),
		Long: `Put the code in the device's image and on its label, and give it to nfcsec pair
--code-file on both sides. Whoever knows it can pair, so use one for each device.
It needs no daemon.`,
		Example: "  (umask 077; nfcsec setup-code >setup-code)",
		RunE: func(*cobra.Command, []string) error {
			_, err := fmt.Println(setupcode.New().Reveal())
			return err
		},
	}
}

func readSetupCode(path string) (code setupcode.Code, err error) {
	in := os.Stdin
	if path != "-" {
		if in, err = os.Open(path); err != nil {
			return code, explainCodeFile(path, err)
		}
		defer in.Close()
	}
	var typed []byte
	if limited := io.LimitReader(in, maxCodeFile+1); term.IsTerminal(int(in.Fd())) {
		printMessage("type the setup code, and press Enter")
		typed, _ = bufio.NewReader(limited).ReadBytes('\n') // Parse explains a code that was cut short.
	} else if typed, err = io.ReadAll(limited); err != nil {
		return code, explainCodeFile(path, err)
	}
	if len(typed) > maxCodeFile {
		return code, fmt.Errorf("the file is over %d bytes, so it holds more than a setup code; name another", maxCodeFile)
	}
	typed, _, _ = transform.Bytes(unicode.BOMOverride(transform.Nop), typed) // Windows may have saved it as UTF-16.
	return setupcode.Parse(string(typed))
}

// looksLikeCode matches a setup code, even with a slip in it.
var looksLikeCode = regexp.MustCompile(`^([[:alnum:]]{3,5}[- ]){4,6}[[:alnum:]]{3,5}$|^[[:alnum:]]{22,26}$`)

func explainCodeFile(path string, err error) error {
	if looksLikeCode.MatchString(path) {
		return errors.New("--code-file takes the name of a file, since other users can see a command line; use - to type the code")
	}
	return fmt.Errorf("cannot read the setup code from %q: %w; name a file that holds it, or - to type it", path, errors.Unwrap(err))
}

func (a *app) pairByCode(ctx context.Context, terms socket.Terms, path string) error {
	code, err := readSetupCode(path)
	if err != nil {
		return badUsage(err)
	}
	defer a.waitFor(ctx, "a peer that has the same setup code")()
	p, err := a.client.PairWithCode(ctx, code.Reveal(), terms, func(problem error) { printMessage(plainError(problem) + "; still waiting") })
	if err == nil {
		a.sayPaired(p)
	} else if strings.Contains(plainError(err), `option "setup-code"`) {
		return errors.New("the daemon on this device is older, and has no setup codes; upgrade or restart it")
	}
	return err
}
