package cli

import (
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/cli/files"
	"github.com/nfcsecd/nfcsecd/socket"
)

func withServiceFlag(cmd *cobra.Command, name *string) *cobra.Command {
	cmd.Flags().StringVar(name, "service", "files", "use the service `NAME`")
	return cmd
}

func (a *app) sendCommand() *cobra.Command {
	var service, name string
	cmd := withServiceFlag(a.withPeerFlags(&cobra.Command{
		Use: "send PATH...", Short: "Send files and folders to nfcsec receive on the peer", Args: between(1, math.MaxInt), ValidArgsFunction: completeFiles,
		Long: `It exits 0 only if the peer has stored everything, and its --exec program has
succeeded. After a break, the same command sends only what is missing.

A link that is named is followed. Links and special files inside a folder are
left out, with a warning. The path - is standard input, and needs --name.
Without --timeout, it fails if a peer that touches is not receiving.`,
		Example: "  nfcsec send --peer sensor wifi.conf photos\n  tar cz logs | nfcsec send --name logs.tgz -",
		RunE: func(cmd *cobra.Command, paths []string) error {
			if err := line.CheckName(service); err != nil {
				return err
			}
			if cmd.Flags().Changed("name") && name == "" {
				return errors.New("--name is empty; give a file name, or leave it out")
			}
			batch, err := files.Scan(paths, name, os.Stdin)
			if err != nil {
				return err
			}
			for _, path := range batch.LeftOut {
				printMessage(fmt.Sprintf("leaving out %q, which is a link or a special file", path))
			}
			return a.send(cmd, service, batch)
		},
	}), &service)
	cmd.Flags().StringVar(&name, "name", "", "store the one path, which may be a pipe, under `NAME`")
	return cmd
}

func (a *app) send(cmd *cobra.Command, service string, batch *files.Batch) error {
	defer a.waitFor(cmd.Context(), "a peer that runs nfcsec receive")()
	conn, err := a.connect(cmd, service, socket.Early{Data: batch.Opening()})
	if hasCode(err, fault.UnknownService) {
		return errors.New("the peer is not receiving files; run nfcsec receive there first, or wait for that with --timeout")
	} else if err != nil {
		return err
	}
	a.say("connected to " + describe(conn.Peer()))
	sender := files.Sender{Batch: batch, Progress: a.progress, Notice: a.say, Sent: func(path string) { a.say(fmt.Sprintf("sent %q", path)) }}
	if err := sender.Send(conn); err != nil {
		_ = conn.Abort()
		return explainBreak(err)
	}
	closeWithoutWaiting(conn) // The receiver's last note has confirmed every byte.
	return nil
}
