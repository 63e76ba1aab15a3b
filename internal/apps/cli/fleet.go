package cli

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

func (a *app) fleetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "fleet", Short: "Let all devices under one fleet key know each other, with no pairing",
		Long: `The fleet key is an ordinary ssh key, which signs a certificate for each device. That
gives the device a name, and the list of services that it may open on the others.`,
		Args: refuseUnknownCommand, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(withoutDevice(a.signCommand()), a.joinCommand(), a.fleetStatusCommand(), a.leaveCommand(), a.revokeCommand(), a.carryCommand())
	return cmd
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
			if err != nil {
				return err
			}
			return a.join(cmd.Context(), c, keep)
		},
	}
	cmd.Flags().BoolVar(&keep, "keep", false, "stay in the present fleet too, until the next join")
	return cmd
}

func (a *app) join(ctx context.Context, c *cert.Certificate, keep bool) error {
	before, _ := a.client.Fleets(ctx) // The join itself reports an error.
	if err := a.client.JoinFleet(ctx, c.String(), keep); err != nil {
		return err
	}
	a.say(fmt.Sprintf("joined the fleet of %v as %q; the certificate %s", c.FleetKey(), c.Name(), describeEnd(c.Expires())))
	for _, f := range before {
		if !keep && f.Owner != c.FleetKey().String() {
			printMessage(fmt.Sprintf("left the fleet of %s, in which this device was %q; to be in both, join that again with --keep", f.Owner, f.Name))
		}
	}
	warnIfFuture("the certificate", c.Signed())
	return nil
}

// warnIfFuture tells the user of something that would move the time of the devices that see it.
func warnIfFuture(what string, signed time.Time) {
	now := time.Now()
	if cert.IsFuture(signed, now) {
		printMessage(fmt.Sprintf("%s is dated %s, which is in the future: this clock says %s. If this clock is right, "+
			"devices with no synchronised clock will take that date for the time, and certificates will expire early; "+
			"a certificate can be revoked, and signed again with a correct clock", what, formatTime(signed), formatTime(now)))
	}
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
