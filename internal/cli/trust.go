package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func (a *app) pairCommand() *cobra.Command {
	return a.withWaitFlags(&cobra.Command{
		Use: "pair", Short: "Trust the peer, after comparing six digits with it", Args: exactly(0),
		Long: `Run it on both devices. Each prints a code on standard output and reads y or n
from standard input. If the codes differ, another device is in between: answer n.`,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.pair(cmd.Context()) },
	})
}

func (a *app) pair(ctx context.Context) error {
	stop := a.waitFor(ctx, "a peer that also runs nfcsec pair")
	conn, fields, err := control.Do(ctx, a.client.Path, line.Request{Verb: line.Pair, Peer: a.client.Peer, Adapter: a.client.Adapter, Timeout: a.client.Timeout})
	if stop(); err != nil {
		return err
	}
	defer conn.Close()
	defer a.reportObstacles(ctx)()
	a.say(fmt.Sprintf("the peer is %s, and calls itself %q; the code is", fields["peer"], fields["label"]))
	if _, err := fmt.Println(fields["code"]); err != nil {
		return err
	}
	go func() {
		answer := "n\n"
		if a.ask("does the other device show the same code?") {
			answer = "y\n"
			a.say("waiting for the answer on the other device")
		}
		_, _ = io.WriteString(conn, answer) // The reply says what went wrong.
	}()
	if _, err := control.Reply(ctx, conn, func() (string, error) { return conn.ReadLine(line.MaxLen) }); err != nil {
		return err
	}
	a.say("paired with " + fields["peer"])
	return nil
}

// ask reads yes or no. The end of input counts as no.
func (a *app) ask(question string) bool {
	for input := bufio.NewScanner(os.Stdin); ; {
		fmt.Fprintf(os.Stderr, "nfcsec: %s [y/n]\n", question)
		if !input.Scan() {
			return false
		}
		switch strings.ToLower(strings.TrimSpace(input.Text())) {
		case "y", "yes":
			return true
		case "n", "no":
			return false
		}
	}
}

func (a *app) trustCommand() *cobra.Command {
	var label string
	cmd := &cobra.Command{
		Use: "trust ID", Short: "Trust a device by its ID, with no tap and no code", Args: exactly(1),
		Long: "For fleets and headless devices. It changes this side only; nfcsec id prints a\ndevice's ID.",
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.changeTrust(cmd.Context(), line.Request{Verb: line.Trust, Name: args[0], Label: label}, "trusted ")
		},
	}
	cmd.Flags().StringVar(&label, "label", "", "a `LABEL` by which commands can name the device")
	return cmd
}

func (a *app) unpairCommand() *cobra.Command {
	return &cobra.Command{
		Use: "unpair ID", Short: "Stop trusting a device, and end its paired-only channels", Args: exactly(1),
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
	return err
}

func (a *app) peersCommand() *cobra.Command {
	return a.withJSONFlag(&cobra.Command{
		Use: "peers", Short: "List the devices that this one trusts", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			conn, _, err := control.Do(cmd.Context(), a.client.Path, line.Request{Verb: line.Peers})
			if err != nil {
				return err
			}
			defer conn.Close()
			var list []report.Pairing
			switch err := json.NewDecoder(conn).Decode(&list); {
			case err != nil:
				return err
			case a.json:
				return jsonEncoder().Encode(list)
			case len(list) == 0:
				a.say("no device is paired; run nfcsec pair on this one and another")
			}
			for _, p := range list {
				fmt.Printf("%s  %s  %q\n", p.ID, p.Since.Format(time.DateOnly), p.Label)
			}
			return nil
		},
	})
}
