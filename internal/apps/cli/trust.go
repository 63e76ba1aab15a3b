package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/prepared"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
	"github.com/nfcsecd/nfcsecd/socket"
)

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

func (a *app) trustCommand() *cobra.Command {
	var label string
	var list listFlag
	cmd := &cobra.Command{
		Use: "trust ID", Short: "Trust a device by its ID, with no tap and no code", Args: exactly(1),
		Long: "It changes this side only; nfcsec id prints a device's ID. For many devices, see\nnfcsec fleet.",
		RunE: func(cmd *cobra.Command, args []string) error {
			p, err := a.client.Trust(cmd.Context(), args[0], socket.Terms{Label: label, Allow: string(list)})
			if label != "" && names.Fold(label) != names.Fold(p.KnownAs) {
				a.printWarnings(p)
			}
			return a.done("trusted ")(p.ID, err)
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
			return a.done(fmt.Sprintf("allowed %s to ", list))(a.client.SetAllowed(cmd.Context(), args[0], string(list)))
		},
	}
}

const boardResetWarning = `nfcsec: nfcsec-provision has prepared this board. A new ID ends its printed setup label and its
certificate, so nobody can set it up by touch, while its ssh keys and Wi-Fi networks stay.
For a resale, answer n, and run nfcsec-provision reset.`

func (a *app) resetCommand() *cobra.Command {
	return &cobra.Command{
		Use: "reset", Short: "Forget all trust, and make a new identity", Args: exactly(0),
		Long: "For resale, or for a clone. It reads y or n from standard input, and then prints\nthe new ID. Every channel ends, and every peer must pair again.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := a.client.Status(cmd.Context())
			if err != nil {
				return err
			}
			if prepared.IsBoard("/") || slices.Contains(status.Services, prepared.Service) {
				fmt.Fprintln(os.Stderr, boardResetWarning)
			}
			switch yes, err := ask(fmt.Sprintf("forget every pairing and fleet of %q, and its ID %s, for good?", status.Label, status.ID)); {
			case err != nil:
				return fmt.Errorf("%w, so nothing was reset; run it in a terminal, or as: echo y | nfcsec reset", err)
			case !yes:
				return errors.New("nothing was reset")
			}
			id, err := a.client.Reset(cmd.Context())
			if err == nil {
				_, err = fmt.Println(id)
			}
			return err
		},
	}
}

func (a *app) labelCommand() *cobra.Command {
	return &cobra.Command{
		Use: "label PEER LABEL", Short: "Change the label of a paired device", Args: exactly(2), ValidArgsFunction: firstArgument(a.completePeers),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.done("changed the label of ")(a.client.SetLabel(cmd.Context(), args[0], args[1]))
		},
	}
}

func (a *app) unpairCommand() *cobra.Command {
	return &cobra.Command{
		Use: "unpair PEER", Short: "Stop trusting a device, and end all that relied on its pairing", Args: exactly(1),
		SuggestFor: []string{"untrust", "distrust", "forget", "revoke", "remove"}, ValidArgsFunction: firstArgument(a.completePeers),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.done("unpaired ")(a.client.Unpair(cmd.Context(), args[0]))
		},
	}
}

// done returns what reports a change to the peer with an ID.
func (a *app) done(what string) func(id string, err error) error {
	return func(id string, err error) error {
		if err == nil {
			a.say(what + id)
		}
		return err
	}
}

func (a *app) peersCommand() *cobra.Command {
	return a.withJSONFlag(&cobra.Command{
		Use: "peers", Short: "List the devices that this one trusts", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := a.client.TrustedPeers(cmd.Context())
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
