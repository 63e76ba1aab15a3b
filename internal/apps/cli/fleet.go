package cli

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

func (a *app) fleetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "fleet", Short: "Let all devices under one fleet key know each other, with no pairing",
		Long: `The fleet key is an ordinary ssh key, which signs a certificate for each device. That
gives the device a name, and the list of services that it may open on the others.`,
		Args: refuseUnknownCommand, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(signCommand(), a.joinCommand(), a.fleetStatusCommand(), a.leaveCommand(), a.revokeCommand())
	return cmd
}

func withKeyFlag(cmd *cobra.Command, path *string) *cobra.Command {
	cmd.Flags().StringVar(path, "key", "", "the fleet `KEY`: a private ssh key's file, or the public key's if ssh-agent has it")
	_, _ = cmd.MarkFlagRequired("key"), cmd.RegisterFlagCompletionFunc("key", completeFiles)
	return cmd
}

func signCommand() *cobra.Command {
	var key, name, valid string
	var list listFlag
	cmd := withKeyFlag(&cobra.Command{
		Use: "sign --key KEY --name NAME --allow LIST ID", Short: "Print a certificate for the device with this ID; it needs no daemon", Args: exactly(1),
		Long:    "Keep the certificate: it is not secret, and nfcsec fleet revoke needs it.",
		Example: "  nfcsec fleet sign --key fleet-key --name laptop --allow all --valid 30d \"$(nfcsec id)\" >laptop.cert",
		RunE: func(cmd *cobra.Command, args []string) error {
			t := cert.Terms{ID: names.IDPrefix(args[0]), Name: strings.TrimSpace(name), Allow: allow.List(list), Signed: time.Now()}
			if !names.IsID(t.ID) {
				return errors.New("the argument is not a whole ID; give the 64 digits that nfcsec id or nfcsecd --init prints on that device")
			}
			if err := names.CheckLabel(name); err != nil {
				return fmt.Errorf("--name: %w", err)
			}
			if cmd.Flags().Changed("valid") {
				span, err := parseValidity(valid)
				if err != nil {
					return err
				}
				t.Expires = t.Signed.Add(span)
			}
			return withFleetKey(cmd.Context(), key, func(signer ssh.Signer) error {
				c, err := cert.Sign(t, signer)
				if err == nil {
					_, err = fmt.Println(c)
				}
				return err
			})
		},
	}, &key)
	cmd.Flags().StringVar(&name, "name", "", "the `NAME` by which the fleet knows the device")
	cmd.Flags().Var(&list, "allow", "the `LIST` of services that it may open on the others: names with commas, all or none")
	cmd.Flags().StringVar(&valid, "valid", "", "let it expire after `TIME`, such as 12h, 30d or 52w (default never)")
	_, _ = cmd.MarkFlagRequired("name"), cmd.MarkFlagRequired("allow")
	return cmd
}

// parseValidity reads a time, which may be in days or weeks.
func parseValidity(s string) (time.Duration, error) {
	const day, longest = 24 * time.Hour, 100 * 365 * 24 * time.Hour
	span, err := time.ParseDuration(s)
	for suffix, unit := range map[string]time.Duration{"d": day, "w": 7 * day} {
		if digits, found := strings.CutSuffix(s, suffix); found {
			var n uint64
			n, err = strconv.ParseUint(digits, 10, 32)
			span = time.Duration(min(n, uint64(longest/unit)+1)) * unit
		}
	}
	if err != nil || span < time.Second || span > longest {
		return 0, fmt.Errorf("bad --valid %.40q; write from 1s to 36500d with its unit, such as 12h, 30d or 52w", s)
	}
	return span, nil
}

const certificateHelp = "CERT is a file, - for standard input, or the certificate itself."

// readCertificate takes a file, - or the text itself. An error never quotes what may be a key.
func readCertificate(arg string) (*cert.Certificate, error) {
	if _, err := os.Stat(arg); err != nil && (strings.Contains(arg, "AAAA") || strings.Contains(arg, "PRIVATE KEY")) {
		return cert.ParseOne([]byte(arg))
	}
	content, err := text.ReadFile(arg, cert.MaxText)
	if err != nil {
		return nil, fmt.Errorf("cannot read the certificate: %q: %w", arg, err)
	}
	defer clear(content)
	c, err := cert.ParseOne(content)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", arg, err)
	}
	return c, nil
}

func (a *app) joinCommand() *cobra.Command {
	var keep bool
	cmd := &cobra.Command{
		Use: "join CERT", Short: "Make a certificate this device's, and trust the fleet key that signed it", Args: exactly(1), ValidArgsFunction: firstArgument(completeFiles),
		Long: certificateHelp + "\nIt replaces the certificate and the fleet key that the device has.",
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := readCertificate(args[0])
			if err == nil {
				err = a.client.JoinFleet(cmd.Context(), c.String(), keep)
			}
			if err == nil {
				a.say(fmt.Sprintf("joined the fleet of %v as %q", c.FleetKey(), c.Name()))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&keep, "keep", false, "stay in the present fleet too, until the next join")
	return cmd
}

func (a *app) leaveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "leave", Short: "Remove this device's certificates, and stop trusting their fleet keys", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			err := a.client.LeaveFleets(cmd.Context())
			if err == nil {
				a.say("this device belongs to no fleet now")
			}
			return err
		},
	}
}

func (a *app) revokeCommand() *cobra.Command {
	var key string
	return withKeyFlag(&cobra.Command{
		Use: "revoke --key KEY CERT", Short: "End a certificate, and that device's earlier ones", Args: exactly(1), ValidArgsFunction: firstArgument(completeFiles),
		Long: certificateHelp + "\nThis device stores the revocation, and it spreads at each tap within the fleet.",
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := readCertificate(args[0])
			if err != nil {
				return err
			}
			err = withFleetKey(cmd.Context(), key, func(signer ssh.Signer) error {
				r, err := cert.Revoke(c, time.Now(), signer)
				if err == nil {
					_, err = control.Ask(cmd.Context(), a.client.Path, line.Request{Verb: line.Fleet, Name: "revoke", Interactive: a.client.Interactive, Early: base64.StdEncoding.EncodeToString(r.Raw) + "\n"})
				}
				return err
			})
			if err == nil {
				a.say(fmt.Sprintf("revoked %q; each device learns of it at its next tap with one that knows", c.Name()))
				a.warnIfStillTrusted(cmd.Context(), c)
			}
			return err
		},
	}, &key)
}

func (a *app) warnIfStillTrusted(ctx context.Context, c *cert.Certificate) {
	list, _ := a.client.TrustedPeers(ctx) // The revocation stands in any case.
	switch i := slices.IndexFunc(list, func(p report.Pairing) bool { return p.ID == c.ID() }); {
	case i >= 0 && list[i].Owner == "":
		printMessage("that device is also paired with this one, which no revocation changes; run nfcsec unpair " + c.ID())
	case i >= 0:
		printMessage("that device has a later certificate, or one of another fleet, which still holds; revoke that too")
	}
}

func (a *app) fleetStatusCommand() *cobra.Command {
	return a.withJSONFlag(&cobra.Command{
		Use: "status", Short: "Show this device's fleet key and certificate", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := a.client.Fleets(cmd.Context())
			if err != nil {
				return err
			}
			status, _ := a.client.Status(cmd.Context()) // It only adds warnings.
			for _, problem := range status.Problems {
				printMessage(problem)
			}
			if a.json {
				return jsonEncoder().Encode(list)
			}
			return printFleets(list)
		},
	})
}

func printFleets(list []report.Fleet) error {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	if len(list) == 0 {
		fmt.Fprintln(w, "fleet key\tnone; see nfcsec fleet --help")
	}
	for _, f := range list {
		until := "never expires"
		if !f.Expires.IsZero() {
			until = fmt.Sprintf("ends %s (here it is %s)", f.Expires.Format(time.RFC3339), f.Now.Format(time.RFC3339))
		}
		fmt.Fprintf(w, "fleet key\t%s\nname\t%q\nmay open\t%s\ncertificate\t%s, %s\n", f.Owner, f.Name, f.Allow, f.State, until)
		fmt.Fprintf(w, "devices met\t%d\nrevocations\t%d\n", f.Members, f.Revocations)
	}
	return w.Flush()
}
