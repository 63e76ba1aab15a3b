package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
)

// shortID is how much of an ID a listing shows.
const shortID = 16

func (a *app) idCommand() *cobra.Command {
	return &cobra.Command{
		Use: "id", Short: "Print this device's ID", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			id, err := a.client.ID(cmd.Context())
			if err == nil {
				_, err = fmt.Println(id)
			}
			return err
		},
	}
}

func (a *app) statusCommand() *cobra.Command {
	var watch bool
	cmd := a.withJSONFlag(&cobra.Command{
		Use: "status", Short: "Show adapters, peers, services and channels", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if watch {
				return a.watchStatus(cmd.Context())
			}
			a.own.AwaitPeer(cmd.Context())
			status, err := a.client.Status(cmd.Context())
			switch {
			case err != nil:
				return err
			case a.json:
				return jsonEncoder().Encode(status)
			}
			return printStatus(os.Stdout, status)
		},
	})
	cmd.Flags().BoolVar(&watch, "watch", false, "show it again at each change, until interrupted; with --json, each on one line")
	return cmd
}

func (a *app) watchStatus(ctx context.Context) error {
	a.outcome.started.Store(true)
	var last string
	for s, err := range a.client.Watch(ctx) {
		var shown strings.Builder
		switch {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // The user stopped it.
		case last != "" && daemonIsAway(err):
			return errors.New("the daemon has stopped")
		case err != nil:
			return err
		case a.json:
			_ = json.NewEncoder(&shown).Encode(s) // A builder takes everything.
		default:
			_ = printStatus(&shown, s)
			shown.WriteString("\n")
		}
		if shown.String() != last {
			last = shown.String()
			if _, err := io.WriteString(os.Stdout, last); err != nil {
				return err
			}
		}
	}
	return nil
}

func jsonEncoder() *json.Encoder {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder
}

func waitingNote(state string) string {
	if state == report.Waiting {
		return "; waiting for the next tap"
	}
	return ""
}

// describeWithLabel never lets a stranger's name pass for a stored label.
func describeWithLabel(p report.Peer) string {
	id := cmp.Or(p.ID, "anonymous")
	switch {
	case p.Paired && p.Allow != "" && p.Allow != string(allow.All):
		return fmt.Sprintf("%s %q, paired, may open %s", id, p.Label, p.Allow)
	case p.Paired:
		return fmt.Sprintf("%s %q, paired", id, p.Label)
	case p.Label == "":
		return id + ", not paired"
	}
	return fmt.Sprintf("%s, not paired, claims to be %q", id, p.Label)
}

func printStatus(out io.Writer, s report.Status) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "device\t%s %q\n", s.ID, s.Label)
	for _, problem := range s.Problems {
		fmt.Fprintf(w, "PROBLEM\t%s\n", problem)
	}
	for _, warning := range s.Warnings {
		fmt.Fprintf(w, "WARNING\t%s\n", warning)
	}
	if len(s.Adapters) == 0 {
		fmt.Fprintln(w, "adapter\tnone; plug one in")
	}
	for _, a := range s.Adapters {
		fmt.Fprintf(w, "adapter\t%s %s, role %s", a.Name, a.State, a.Role)
		if a.Framing != "" {
			fmt.Fprintf(w, ", framing %s", a.Framing)
		}
		fmt.Fprintln(w)
		if a.Profile != "" {
			fmt.Fprintf(w, "\t%s\n", a.Summary())
		}
		if a.Error != "" {
			fmt.Fprintf(w, "\tlast error: %s\n", a.Error)
		}
	}
	if len(s.Peers) == 0 {
		fmt.Fprintln(w, "peer\tnone; waiting for a tap")
	}
	for _, p := range s.Peers {
		fmt.Fprintf(w, "peer\t%s, on %s, suite %s%s%s\n", describeWithLabel(p), p.Adapter, p.Suite, map[bool]string{true: ", post-quantum"}[p.PostQuantum], waitingNote(p.State))
		if p.WantsToPair {
			fmt.Fprintln(w, "\tits user wants to pair; run nfcsec pair")
		}
	}
	if len(s.Services) > 0 {
		fmt.Fprintf(w, "services\t%s\n", strings.Join(s.Services, " "))
	}
	for _, c := range s.Channels {
		fmt.Fprintf(w, "channel\t%s with %.*s, %d bytes sent, %d received%s\n", c.Service, shortID, cmp.Or(c.Peer, "anonymous"), c.Sent, c.Received, waitingNote(c.State))
	}
	return w.Flush()
}
