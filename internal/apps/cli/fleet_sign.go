package cli

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/internal/trust/names"
)

func withKeyFlag(cmd *cobra.Command, path *string) *cobra.Command {
	cmd.Flags().StringVar(path, "key", "", "the fleet `KEY`: a private ssh key's file, or the public key's if ssh-agent has it")
	_, _ = cmd.MarkFlagRequired("key"), cmd.RegisterFlagCompletionFunc("key", completeFiles)
	return cmd
}

func (a *app) signCommand() *cobra.Command {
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
				if err != nil {
					return err
				}
				if _, err := fmt.Println(c); err != nil {
					return err
				}
				a.say(fmt.Sprintf("signed %q at %s; the certificate %s", c.Name(), formatTime(c.Signed()), describeEnd(c.Expires())))
				return nil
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

func (a *app) revokeCommand() *cobra.Command {
	var key string
	var printOnly bool
	cmd := withKeyFlag(&cobra.Command{
		Use: "revoke --key KEY [--print] CERT", Short: "End a certificate, and that device's earlier ones", Args: exactly(1), ValidArgsFunction: firstArgument(completeFiles),
		Long: certificateHelp + `
This device stores the revocation, and it spreads at each tap within the fleet.
With --print it needs no daemon; give its output to nfcsec fleet carry on a
device that travels.`,
		Example: "  nfcsec fleet revoke --key fleet-key --print laptop.cert >laptop.revoked",
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := readCertificate(args[0])
			if err != nil {
				return err
			}
			var r cert.Revocation
			err = withFleetKey(cmd.Context(), key, func(signer ssh.Signer) (err error) {
				r, err = cert.Revoke(c, time.Now(), signer)
				return err
			})
			if err != nil {
				return err
			}
			if r.ID != c.ID() {
				printMessage(fmt.Sprintf("the certificate is dated %s, which is in the future by this machine's clock, so this revocation ends it alone; "+
					"the device's other certificates still hold, and so will a new one", formatTime(c.Signed())))
			}
			if printOnly {
				return a.printRevocation(r, c)
			}
			return a.storeRevocation(cmd.Context(), r, c)
		},
	}, &key)
	cmd.Flags().BoolVar(&printOnly, "print", false, "print the revocation, and store nothing")
	return cmd
}

func (a *app) printRevocation(r cert.Revocation, c *cert.Certificate) error {
	if _, err := fmt.Println(cert.RevocationLine(r.Raw)); err != nil {
		return err
	}
	a.say(fmt.Sprintf("no device knows yet that %q is revoked; give this to nfcsec fleet carry on one", c.Name()))
	return nil
}

func (a *app) storeRevocation(ctx context.Context, r cert.Revocation, c *cert.Certificate) error {
	encoded := base64.StdEncoding.EncodeToString(r.Raw) + "\n"
	_, err := control.Ask(ctx, a.client.Path, line.Request{Verb: line.Fleet, Name: "revoke", Interactive: a.client.Interactive, Early: encoded})
	if errors.Is(err, control.ErrNoDaemon) {
		return fmt.Errorf("%w; or use --print, which needs no daemon", err)
	}
	if err != nil {
		return err
	}
	a.say(fmt.Sprintf("revoked %q; each device learns of it at its next tap with one that knows", c.Name()))
	a.warnIfStillTrusted(ctx, c)
	return nil
}

func (a *app) warnIfStillTrusted(ctx context.Context, c *cert.Certificate) {
	list, _ := a.client.TrustedPeers(ctx) // The revocation stands in any case.
	switch i := slices.IndexFunc(list, func(p report.Pairing) bool { return p.ID == c.ID() }); {
	case i >= 0 && list[i].Owner == "":
		printMessage("that device is also paired with this one, which no revocation changes; run nfcsec unpair " + c.ID())
	case i >= 0:
		printMessage("that device has another certificate, which still holds; revoke that too if the device is lost")
	}
}
