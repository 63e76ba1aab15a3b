package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/allow"
	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/names"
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
			r := line.Request{Verb: line.Pair, Label: label, Allow: string(list), Peer: a.client.Peer, Adapter: a.client.Adapter, Timeout: a.client.Timeout}
			if cmd.Flags().Changed("code-file") {
				return a.pairByCode(cmd.Context(), r, codeFile)
			}
			return a.pair(cmd.Context(), r)
		},
	})
	cmd.Flags().StringVar(&label, "label", "", "store the peer under `LABEL` (default its own name, with a number if that is taken)")
	cmd.Flags().Var(&list, "allow", allowUsage)
	cmd.Flags().StringVar(&codeFile, "code-file", "", "pair by the setup code in `FILE`; - is standard input")
	_ = cmd.RegisterFlagCompletionFunc("code-file", completeFiles)
	return cmd
}

func (a *app) sayPaired(fields map[string]string) {
	a.outcome.setPeer(socket.Peer{ID: fields["peer"], Label: fields["label"], Paired: true})
	a.say(fmt.Sprintf("paired with %s as %q", fields["peer"], fields["label"]))
	a.printWarnings(fields)
}

func (a *app) printWarnings(fields map[string]string) {
	for _, warning := range report.PairingWarnings(fields["known-as"], fields["confirmed"] != line.YesNo(false)) {
		a.warn(warning)
	}
}

const allowUsage = "the `LIST` of services that the peer may open: names with commas, all or none (default all, or the list that it has)"

// A listFlag is an allow.List on a command line.
type listFlag allow.List

func (l *listFlag) String() string { return string(*l) }
func (*listFlag) Type() string     { return "list" }

func (l *listFlag) Set(typed string) error {
	list, err := allow.Parse(typed)
	*l = listFlag(list)
	return err
}

func (a *app) pair(ctx context.Context, r line.Request) error {
	stop := a.waitFor(ctx, "a peer that also runs nfcsec pair")
	conn, fields, err := control.Do(ctx, a.client.Path, r)
	if stop(); err != nil {
		return err
	}
	defer conn.Close()
	defer a.reportObstacles(ctx)()
	peer := report.Peer{ID: fields["peer"], Label: fields["label"], Paired: fields["paired"] == line.YesNo(true)}
	a.say("the peer is " + describeWithLabel(peer) + "; the code is")
	if _, err := fmt.Fprintln(map[bool]io.Writer{true: os.Stderr, false: os.Stdout}[a.json], fields["code"]); err != nil {
		return err
	}
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	go func() {
		if err := a.answer(conn); err != nil {
			giveUp(err)
		}
	}()
	if fields, err = control.Reply(ctx, conn, func() (string, error) { return conn.ReadLine(line.MaxLen) }); err != nil {
		if hasCode(context.Cause(ctx), fault.Timeout) {
			return fmt.Errorf("%w; if both users had said yes, one side may have stored the pairing", err)
		}
		return err
	}
	a.sayPaired(fields)
	return nil
}

// answer passes the user's answer on to the daemon.
func (a *app) answer(daemon io.Writer) error {
	same, err := ask("does the other device show the same code?")
	if err != nil {
		return fmt.Errorf("%w, so nothing was stored; run nfcsec pair in a terminal, or with --code-file", err)
	}
	answer := "n\n"
	if same {
		answer = "y\n"
		a.say("waiting for the other device")
	}
	_, _ = io.WriteString(daemon, answer) // If this fails, the daemon's reply says why.
	return nil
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

func (a *app) trustCommand() *cobra.Command {
	var label string
	var list listFlag
	cmd := &cobra.Command{
		Use: "trust ID", Short: "Trust a device by its ID, with no tap and no code", Args: exactly(1),
		Long: "It changes this side only; nfcsec id prints a device's ID. For many devices, see\nnfcsec fleet.",
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.changeTrust(cmd.Context(), line.Request{Verb: line.Trust, Name: args[0], Label: label, Allow: string(list)}, "trusted ")
		},
	}
	cmd.Flags().StringVar(&label, "label", "", "a `LABEL` by which commands can name the device")
	cmd.Flags().Var(&list, "allow", allowUsage)
	return cmd
}

func (a *app) allowCommand() *cobra.Command {
	return &cobra.Command{
		Use: "allow PEER LIST", Short: "Say which services a paired device may open", Args: exactly(2), ValidArgsFunction: firstArgument(a.completePeers),
		Long:    "LIST is services separated by commas, all or none. For any other service the\ndevice is a stranger, at once. It keeps its label, and can still be reached.",
		Example: "  nfcsec allow sensor none\n  nfcsec allow laptop ssh,files",
		RunE: func(cmd *cobra.Command, args []string) error {
			list, err := allow.Parse(args[1])
			if err != nil {
				return err
			}
			return a.changeTrust(cmd.Context(), line.Request{Verb: line.Allow, Name: args[0], Allow: string(list)}, fmt.Sprintf("allowed %s to ", list))
		},
	}
}

func (a *app) resetCommand() *cobra.Command {
	return &cobra.Command{
		Use: "reset", Short: "Forget all trust, and make a new identity", Args: exactly(0),
		Long: "For resale, or for a clone. It reads y or n from standard input, and then prints\nthe new ID. Every channel ends, and every peer must pair again.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := control.Status(cmd.Context(), a.client.Path)
			if err != nil {
				return err
			}
			switch yes, err := ask(fmt.Sprintf("forget every pairing and fleet of %q, and its ID %s, for good?", status.Label, status.ID)); {
			case err != nil:
				return fmt.Errorf("%w, so nothing was reset; run it in a terminal, or as: echo y | nfcsec reset", err)
			case !yes:
				return errors.New("nothing was reset")
			}
			fields, err := control.Ask(cmd.Context(), a.client.Path, line.Request{Verb: line.Reset})
			if err == nil {
				_, err = fmt.Println(fields["id"])
			}
			return err
		},
	}
}

func (a *app) labelCommand() *cobra.Command {
	return &cobra.Command{
		Use: "label PEER LABEL", Short: "Change the label of a paired device", Args: exactly(2), ValidArgsFunction: firstArgument(a.completePeers),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.changeTrust(cmd.Context(), line.Request{Verb: line.Label, Name: args[0], Label: args[1]}, "changed the label of ")
		},
	}
}

func (a *app) unpairCommand() *cobra.Command {
	return &cobra.Command{
		Use: "unpair PEER", Short: "Stop trusting a device, and end all that relied on its pairing", Args: exactly(1),
		SuggestFor: []string{"untrust", "distrust", "forget", "revoke", "remove"}, ValidArgsFunction: firstArgument(a.completePeers),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.changeTrust(cmd.Context(), line.Request{Verb: line.Unpair, Name: args[0]}, "unpaired ")
		},
	}
}

func (a *app) changeTrust(ctx context.Context, r line.Request, done string) error {
	fields, err := control.Ask(ctx, a.client.Path, r)
	if err == nil {
		a.say(done + fields["peer"])
	}
	if r.Label != "" && names.Fold(r.Label) != names.Fold(fields["known-as"]) {
		a.printWarnings(fields)
	}
	return err
}

func (a *app) peersCommand() *cobra.Command {
	return a.withJSONFlag(&cobra.Command{
		Use: "peers", Short: "List the devices that this one trusts", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := a.pairedPeers(cmd.Context())
			switch {
			case err != nil:
				return err
			case a.json:
				return jsonEncoder().Encode(list)
			case len(list) == 0:
				a.say("no device is paired; run nfcsec pair on this one and another")
			}
			for _, p := range list {
				var notes string
				if p.Allow != "" && p.Allow != string(allow.All) {
					notes = "  may open " + p.Allow
				}
				if p.Owner != "" {
					notes += "  (fleet)"
				}
				fmt.Printf("%s  %s  %q%s\n", p.ID, p.Since.Format(time.DateOnly), p.Label, notes)
			}
			return nil
		},
	})
}

func (a *app) pairedPeers(ctx context.Context) ([]report.Pairing, error) {
	return control.List[report.Pairing](ctx, a.client.Path, line.Request{Verb: line.Peers})
}
