//go:build linux

package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/apps/files"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// With --keep, a sender that is silent for this long is dropped.
	senderSilence = 2 * time.Minute

	// After a failure the receiver reads on for this long, or its close could reach the
	// sender before its error does.
	drainTime = 2 * time.Second
)

// A receiver is nfcsec receive.
type receiver struct {
	*app
	files   files.Receiver
	service string
	keep    bool
	program string
}

func (a *app) receiveCommand() *cobra.Command {
	r := &receiver{app: a, files: files.Receiver{Dir: ".", Progress: a.progress, Notice: a.say}}
	cmd := withServiceFlag(a.withPeerFlags(&cobra.Command{
		Use: "receive [DIR]", Short: "Store what nfcsec send brings in DIR, or here", Args: between(0, 1), ValidArgsFunction: firstArgument(completeFolders),
		Long: `A file appears only when it is whole, and its path is then printed. It is never
executable. One that is there already and equal is left alone.

The program of --exec runs after each whole send, with no shell. Its arguments
are the stored paths of what the sender named, and NFCSEC_PEER and
NFCSEC_PEER_LABEL hold the peer's ID and its label if it is paired. The sender
is shown the last 4 kB that it writes. If it fails, send fails with its last line
of errors, and with --keep that peer's next send may replace those files. It runs
once for one send, however often that is retried.

With --keep, several senders are served side by side. The program runs for one at
a time, and a send that needs another's names waits for it.`,
		Example: "  nfcsec receive --paired --keep --exec /usr/local/bin/apply incoming",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if len(args) > 0 {
				r.files.Dir = args[0]
			}
			if cmd.Flags().Changed("exec") {
				r.program, err = findProgram(r.program, "give --exec the path of a program, with no arguments")
			}
			if err = cmp.Or(err, line.CheckName(r.service)); err == nil {
				err = r.files.Prepare()
			}
			if err != nil {
				return badUsage(err)
			}
			if r.program != "" {
				if err := r.files.Remember(files.StateFolder(), r.service); err != nil {
					a.say(err.Error())
				}
			}
			ctx := cmd.Context()
			if r.keep {
				return r.receiveAll(ctx)
			}
			return r.receiveOne(ctx)
		},
	}), &r.service)
	cmd.Flags().BoolVar(&r.files.Force, "force", false, "replace files that exist, and take names that start with a dot")
	cmd.Flags().BoolVar(&r.keep, "keep", false, "serve one send after another, until interrupted")
	cmd.Flags().StringVar(&r.program, "exec", "", "run `PROGRAM` after each whole send, with the stored paths")
	_ = cmd.RegisterFlagCompletionFunc("exec", completeFiles)
	return cmd
}

func (r *receiver) receiveOne(ctx context.Context) error {
	defer r.waitFor(ctx, "a peer that runs nfcsec send")()
	conn, err := r.client.Accept(ctx, r.service)
	r.outcome.setRetrySafe(err != nil)
	if err == nil {
		r.met.Store(new(conn.Peer().ID))
		err = r.receive(ctx, conn, &r.outcome)
	}
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (r *receiver) receiveAll(ctx context.Context) error {
	l, err := r.listen(ctx, r.service)
	if err != nil {
		return err
	}
	defer l.close()
	r.files.Patience = senderSilence
	defer r.waitFor(ctx, "peers that run nfcsec send")()
	return serveEach(ctx, &r.outcome, func() (*socket.Conn, error) { return l.accept(ctx) }, func(ctx context.Context, conn *socket.Conn) error {
		var own outcome
		own.started.Store(true)
		err := r.receive(ctx, conn, &own)
		if r.json {
			own.print(err)
		}
		return err
	})
}

// receive serves one send, and closes conn.
func (r *receiver) receive(ctx context.Context, conn *socket.Conn, o *outcome) error {
	defer closeWithoutWaiting(conn)
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	peer := conn.Peer()
	o.setPeer(peer)
	r.say("connected to " + describe(peer))
	acted := false // a file has been stored, or the program has started
	sender := files.Origin{Peer: peer.ID, Paired: peer.Paired, Stored: func(path string) {
		acted = true
		o.addPath(path)
		if !r.json {
			eraseBar()
			fmt.Println(path)
		}
	}}
	if r.program != "" {
		sender.Apply = func(paths []string, output io.Writer) error {
			acted = true
			return runProgram(ctx, r.program, paths, peer, output)
		}
	}
	err := r.files.Receive(ctx, conn, sender)
	o.setRetrySafe(!acted)
	if err != nil {
		_ = errors.Join(conn.CloseWrite(), conn.SetReadDeadline(time.Now().Add(drainTime)))
		_, _ = io.Copy(io.Discard, conn)
	}
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}
