package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/socket"
)

func (a *app) pairCommand() *cobra.Command {
	var label, codeFile string
	var list listFlag
	cmd := a.withWaitFlags(&cobra.Command{
		Use: "pair", Short: "Trust the peer, after comparing six digits or proving a setup code", Args: exactly(0),
		Long: `Run it on both devices. Each prints six digits on standard output and reads y or n
from standard input. If the digits differ, another device is in between: answer n.

With --code-file on both there is no question. A peer with another code is
reported, and the wait goes on. nfcsec setup-code makes a code.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			terms := socket.Terms{Label: label, Allow: string(list)}
			if !cmd.Flags().Changed("code-file") {
				return a.pair(cmd.Context(), terms)
			}
			ctx, client := leaveDeadlineToDaemon(cmd.Context(), a.client)
			a.client = client
			err := a.pairByCode(ctx, terms, codeFile)
			a.outcome.setRetrySafe(cameToNothing(err))
			return err
		},
	})
	cmd.Flags().StringVar(&label, "label", "", "store the peer under `LABEL` (default its own name, with a number if that is taken)")
	cmd.Flags().Var(&list, "allow", allowUsage)
	cmd.Flags().StringVar(&codeFile, "code-file", "", "pair by the setup code in `FILE`; - is standard input")
	_ = cmd.RegisterFlagCompletionFunc("code-file", completeFiles)
	return cmd
}

func (a *app) sayPaired(p socket.Pairing) {
	a.outcome.setPeer(p.Peer)
	a.say(fmt.Sprintf("paired with %s as %q", p.ID, p.Label))
	a.printWarnings(p)
}

func (a *app) printWarnings(p socket.Pairing) {
	for _, warning := range report.PairingWarnings(p.KnownAs, !p.Unconfirmed) {
		a.warn(warning)
	}
}

func (a *app) pair(ctx context.Context, terms socket.Terms) error {
	defer a.waitFor(ctx, "a peer that also runs nfcsec pair")()
	var saidYes atomic.Bool
	p, err := a.client.Pair(ctx, terms, func(_ context.Context, with socket.Peer, digits string) (bool, error) {
		a.say("the peer is " + describeWithLabel(report.Peer{ID: with.ID, Label: with.Label, Paired: with.Paired}) + "; the code is")
		if _, err := fmt.Fprintln(map[bool]io.Writer{true: os.Stderr, false: os.Stdout}[a.json], digits); err != nil {
			return false, err
		}
		same, err := ask("does the other device show the same code?")
		if err != nil {
			return false, fmt.Errorf("%w, so nothing was stored; run nfcsec pair in a terminal, or with --code-file", err)
		}
		if saidYes.Store(same); same {
			a.say("waiting for the other device")
		}
		return same, nil
	})
	a.outcome.setRetrySafe(!saidYes.Load() || hasCode(err, fault.Refused))
	switch {
	case err == nil:
		a.sayPaired(p)
	case ctx.Err() != nil && saidYes.Load():
		return reword("%s; either side may have stored the pairing, so pair again", err)
	}
	return err
}

// ask reads yes or no from standard input.
func ask(question string) (bool, error) {
	for input := bufio.NewScanner(os.Stdin); ; {
		fmt.Fprintf(os.Stderr, "nfcsec: %s [y/n]\n", question)
		if !input.Scan() {
			return false, errors.New("there is no input to read the answer from")
		}
		switch strings.ToLower(strings.TrimSpace(input.Text())) {
		case "y", "yes":
			return true, nil
		case "n", "no":
			return false, nil
		}
	}
}
