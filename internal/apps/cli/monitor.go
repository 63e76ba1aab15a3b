package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func (a *app) monitorCommand() *cobra.Command {
	var path string
	cmd := a.withJSONFlag(&cobra.Command{
		Use: "monitor", Short: "Show events and PDUs as they happen", Args: exactly(0),
		Long: "PDUs are shown as they cross the link, so no key or plaintext appears.\nIt needs root, or polkit's org.nfcsec.monitor.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			a.outcome.started.Store(true)
			return a.monitor(cmd.Context(), path)
		},
	})
	cmd.Flags().StringVar(&path, "pcap", "", "also write the PDUs to `FILE`, for tshark or Wireshark")
	_ = cmd.RegisterFlagCompletionFunc("pcap", completeFiles)
	return cmd
}

func (a *app) monitor(ctx context.Context, path string) error {
	conn, _, err := control.Do(ctx, a.client.Path, line.Request{Verb: line.Monitor, Interactive: a.client.Interactive})
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var capture io.Writer
	if path != "" {
		f, err := os.Create(path)
		if err != nil {
			return reword("cannot create %s; give --pcap another path", err)
		}
		defer f.Close()
		capture = f
		if _, err := f.Write(captureHeader()); err != nil {
			return err
		}
	}
	a.say("monitoring; press Ctrl-C to stop")
	for decoder := json.NewDecoder(conn); err == nil; {
		var e report.Event
		if err := decoder.Decode(&e); err != nil && ctx.Err() == nil {
			return errors.New("the daemon stopped, or this command did not keep up with it")
		} else if err != nil {
			return nil //nolint:nilerr // The user stopped it.
		}
		if capture != nil && e.Direction != "" {
			_, err = capture.Write(captureRecord(e))
		}
		err = cmp.Or(err, a.printEvent(e))
	}
	return err
}

func (a *app) printEvent(e report.Event) error {
	if a.json {
		return json.NewEncoder(os.Stdout).Encode(e)
	}
	if e.Lost > 0 {
		fmt.Printf("(%d events were lost here)\n", e.Lost)
	}
	_, err := fmt.Println(e.Time.Local().Format("15:04:05.000"), summarize(e))
	return err
}

func summarize(e report.Event) string {
	arrow := map[string]string{report.Sent: ">", report.Received: "<"}[e.Direction]
	return fmt.Sprintf("%-4s %1s %s", e.Adapter, arrow, e.Text)
}
