package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/cli/files"
	"github.com/nfcsecd/nfcsecd/socket"
)

const (
	// With --keep, a sender that is silent for this long makes way for the next.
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
	r := &receiver{app: a, files: files.Receiver{Dir: ".", Progress: a.progress, Notice: a.say, Stored: printPath}}
	cmd := withServiceFlag(a.withPeerFlags(&cobra.Command{
		Use: "receive [DIR]", Short: "Store what nfcsec send brings in DIR, or here", Args: between(0, 1), ValidArgsFunction: firstArgument(completeFolders),
		Long: `A file appears only when it is whole, and its path is then printed. It is never
executable. One that is there already and equal is left alone.

The program of --exec runs after each whole send, with no shell. Its arguments
are the stored paths of what the sender named, and NFCSEC_PEER and
NFCSEC_PEER_LABEL hold the peer's ID and its label if it is paired. If it fails,
send fails with its last line of errors, and with --keep that peer's next send
may replace those files.`,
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
				return err
			}
			ctx, stop := interruptible(cmd.Context())
			defer stop()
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

func printPath(path string) {
	eraseBar()
	fmt.Println(path)
}

func (r *receiver) receiveOne(ctx context.Context) error {
	defer r.waitFor(ctx, "a peer that runs nfcsec send")()
	conn, err := r.client.Accept(ctx, r.service)
	if err == nil {
		err = r.receive(ctx, conn)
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
	defer r.waitFor(ctx, "peers that run nfcsec send")()
	return untilInterrupted(ctx, func() error {
		conn, err := l.accept(ctx)
		if err != nil {
			return err
		}
		if err := r.receive(ctx, conn); err != nil && ctx.Err() == nil {
			printError(err)
		}
		return nil
	})
}

// receive serves one send, and closes conn.
func (r *receiver) receive(ctx context.Context, conn *socket.Conn) error {
	defer closeWithoutWaiting(conn)
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	r.say("connected to " + describe(conn.Peer()))
	var apply files.Apply
	if r.program != "" {
		apply = func(paths []string) error { return runProgram(ctx, r.program, paths, conn.Peer()) }
	}
	var stream io.ReadWriter = conn
	if r.keep {
		stream = impatientConn{conn}
	}
	err := r.files.Receive(stream, conn.Peer().ID, apply)
	if err != nil {
		_ = errors.Join(conn.CloseWrite(), conn.SetReadDeadline(time.Now().Add(drainTime)))
		_, _ = io.Copy(io.Discard, conn)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("the sender was silent for %v, and was dropped; send again", senderSilence)
	}
	return explainBreak(err)
}

// An impatientConn fails if a read or a write takes senderSilence.
type impatientConn struct{ *socket.Conn }

func (c impatientConn) Read(b []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(senderSilence))
	return c.Conn.Read(b)
}

func (c impatientConn) Write(b []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(senderSilence))
	return c.Conn.Write(b)
}

// closeWithoutWaiting closes cleanly, and leaves the rest to the daemon.
func closeWithoutWaiting(conn *socket.Conn) {
	_ = conn.SetWriteDeadline(time.Now())
	_ = conn.Close()
}
