package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/control"
	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/apps/files"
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
succeeded. After a break, the same command sends only what is missing. If that
program had started, it gets that verdict, and does not run it twice. The last
4 kB that the program wrote go to standard output.

A link that is named is followed. Links and special files inside a folder are
left out, with a warning. The path - is standard input, and needs --name.
Without --timeout, it fails if a peer that touches is not receiving.`,
		Example: "  nfcsec send --peer sensor wifi.conf photos\n  tar cz logs | nfcsec send --name logs.tgz -",
		RunE: func(cmd *cobra.Command, paths []string) error {
			if cmd.Flags().Changed("name") && name == "" {
				return badUsage(errors.New("--name is empty; give a file name, or leave it out"))
			}
			if err := line.CheckName(service); err != nil {
				return err
			}
			batch, err := files.Scan(paths, name, os.Stdin)
			if err != nil {
				return badUsage(err)
			}
			for _, path := range batch.LeftOut {
				a.warn(fmt.Sprintf("leaving out %q, which is a link or a special file", path))
			}
			return a.send(cmd, service, batch)
		},
	}), &service)
	cmd.Flags().StringVar(&name, "name", "", "store the one path, which may be a pipe, under `NAME`")
	return cmd
}

func (a *app) send(cmd *cobra.Command, service string, batch *files.Batch) error {
	ticket := batch.TakeTicket(files.StateFolder(), service)
	defer ticket.Close()
	sender := &files.Sender{Batch: batch, Progress: a.progress, Notice: a.say, Sent: func(path string) {
		a.outcome.addPath(path)
		a.say(fmt.Sprintf("sent %q", path))
	}}
	a.warnIfAnyoneWillDo(cmd.Context())
	defer a.waitFor(cmd.Context(), "a peer that runs nfcsec receive")()
	conn, err := a.connect(cmd, service, socket.Early{Data: batch.Opening()})
	if err == nil {
		ticket.ShownTo(conn.Peer().ID)
		err = a.sendOn(cmd.Context(), conn, sender)
		a.showOutput(sender.Output())
	} else {
		sender.Unanswered(mayHaveArrived(err))
		err = explainUnanswered(err)
	}
	if err == nil {
		return nil
	}
	outlook, safe := sender.Outlook(err)
	a.outcome.setRetrySafe(safe)
	return withOutlook(err, outlook)
}

// showOutput shows what the peer's program has written. If that fails, the send has still succeeded.
func (a *app) showOutput(output string) {
	a.outcome.update(func(r *result) { r.Output = output })
	if a.json || output == "" {
		return
	}
	eraseBar()
	if _, err := fmt.Println(strings.TrimSuffix(output, "\n")); err != nil {
		a.warn("the answer of the peer's program is lost: " + plainError(err))
	}
}

func explainUnanswered(err error) error {
	if hasCode(err, fault.UnknownService) {
		return reworded{err, "the peer is not receiving files; run nfcsec receive there first, or wait for that with --timeout"}
	}
	return withoutArrivalWarning(err)
}

// withoutArrivalWarning leaves out the warning about early bytes, for a command whose outlook says more.
func withoutArrivalWarning(err error) error {
	if unanswered, ok := errors.AsType[control.Unanswered](err); ok {
		return unanswered.Err
	}
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return fault.New(f.Code, f.Cause).Advise(f.Advice)
	}
	return err
}

func (a *app) sendOn(ctx context.Context, conn *socket.Conn, sender *files.Sender) error {
	a.connected(conn.Peer())
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	if err := sender.Send(conn); err != nil {
		_ = conn.Abort()
		if errors.Is(err, net.ErrClosed) && ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return err
	}
	a.hasVerdict.Store(true)
	closeWithoutWaiting(conn) // The receiver's last note has confirmed every byte.
	return nil
}
