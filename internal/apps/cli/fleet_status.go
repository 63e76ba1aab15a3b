package cli

import (
	"fmt"
	"io"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func (a *app) fleetStatusCommand() *cobra.Command {
	return a.withJSONFlag(&cobra.Command{
		Use: "status", Short: "Show this device's certificate, and the devices that are due a tap", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := a.client.Fleets(cmd.Context())
			if err != nil {
				return err
			}
			status, _ := a.client.Status(cmd.Context()) // It only adds warnings.
			for _, problem := range slices.Concat(status.Problems, status.Warnings) {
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
		end := describeEnd(f.Expires)
		if !f.Expires.IsZero() {
			end += fmt.Sprintf(" (here it is %s)", formatTime(f.Now))
		}
		fmt.Fprintf(w, "fleet key\t%s\nname\t%q\nmay open\t%s\ncertificate\t%s, %s\n", f.Owner, f.Name, f.Allow, f.State, end)
		if f.NowFrom != "" {
			fmt.Fprintf(w, "time\t%s, ahead of the clock, going by %s\n", formatTime(f.Now), f.NowFrom)
		}
		fmt.Fprintf(w, "devices met\t%d\nrevocations\t%d\n", f.Members, f.Revocations)
		if f.Due != nil {
			printDue(w, *f.Due, f.Now)
		}
	}
	return w.Flush()
}

func printDue(w io.Writer, due report.Due, now time.Time) {
	for _, d := range due.Revocations {
		fmt.Fprintf(w, "needs revocations\t%s %q\n", d.ID, d.Name)
	}
	for _, d := range due.Renewals {
		fmt.Fprintf(w, "needs its renewal\t%s %q\n", d.ID, d.Name)
	}
	for _, d := range due.Expiring {
		heading := "expires soon"
		if !d.Expires.After(now) {
			heading = "has expired"
		}
		fmt.Fprintf(w, "%s\t%s %q, at %s\n", heading, d.ID, d.Name, formatTime(d.Expires))
	}
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func describeEnd(expires time.Time) string {
	if expires.IsZero() {
		return "never expires"
	}
	return "ends " + formatTime(expires)
}
