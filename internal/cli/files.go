package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nfcsecd/nfcsecd/internal/cli/files"
	"github.com/nfcsecd/nfcsecd/internal/text"
	"github.com/nfcsecd/nfcsecd/socket"
)

func withServiceFlag(cmd *cobra.Command, name *string) *cobra.Command {
	cmd.Flags().StringVar(name, "service", "files", "use the service `NAME`")
	return cmd
}

func (a *app) sendCommand() *cobra.Command {
	var service string
	return withServiceFlag(a.withPeerFlags(&cobra.Command{
		Use: "send FILE...", Short: "Send files to nfcsec receive on the peer", Args: between(1, math.MaxInt),
		Long: "It exits 0 only if the peer has stored every file.",
		RunE: func(cmd *cobra.Command, paths []string) error {
			if err := files.Check(paths); err != nil {
				return err
			}
			defer a.waitFor(cmd.Context(), "a peer that runs nfcsec receive")()
			conn, err := a.client.Connect(cmd.Context(), service)
			if refusal, ok := errors.AsType[*socket.Error](err); ok && refusal.Code == "unknown-service" {
				return errors.New("the peer is not receiving files; run nfcsec receive there first")
			} else if err != nil {
				return err
			}
			a.say("connected to " + describe(conn.Peer()))
			sender := files.NewSender(conn)
			for i, path := range paths {
				if err := sender.Send(path, i == len(paths)-1, a.progress); err != nil {
					_ = conn.Abort()
					return explainBreak(err)
				}
				a.say(fmt.Sprintf("sent %q", path))
			}
			closeWithoutWaiting(conn) // The receiver's last note has confirmed every byte.
			return nil
		},
	}), &service)
}

func (a *app) receiveCommand() *cobra.Command {
	var service string
	r := files.Receiver{Dir: ".", Progress: a.progress, Stored: func(path string) { fmt.Println(path) }}
	cmd := withServiceFlag(a.withPeerFlags(&cobra.Command{
		Use: "receive [DIR]", Short: "Store the files of one nfcsec send in DIR, or here", Args: between(0, 1),
		Long: "A file appears only when it is whole, and its path is then printed.",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				r.Dir = args[0]
			}
			if err := r.Check(); err != nil {
				return err
			}
			ctx, stop := interruptible(cmd)
			defer stop()
			defer a.waitFor(ctx, "a peer that runs nfcsec send")()
			conn, err := a.client.Accept(ctx, service)
			if err != nil {
				return err
			}
			defer closeWithoutWaiting(conn)
			defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
			a.say("connected to " + describe(conn.Peer()))
			if err = r.Receive(conn); ctx.Err() != nil {
				return errors.New("interrupted; the unfinished file was removed")
			} else if err != nil { // Read on, or the close would reach the sender before our error does.
				_ = errors.Join(conn.CloseWrite(), conn.SetReadDeadline(time.Now().Add(2*time.Second)))
				_, _ = io.Copy(io.Discard, conn)
			}
			return explainBreak(err)
		},
	}), &service)
	cmd.Flags().BoolVar(&r.Force, "force", false, "replace files that exist, and take names that start with a dot")
	return cmd
}

// closeWithoutWaiting closes cleanly, and leaves the rest to the daemon.
func closeWithoutWaiting(conn *socket.Conn) {
	_ = conn.SetWriteDeadline(time.Now())
	_ = conn.Close()
}

// progress draws a bar, with the rate and the time left, on a terminal only.
func (a *app) progress(name string, size int64) func(int64) {
	if a.quiet || size == 0 || !term.IsTerminal(int(os.Stderr.Fd())) {
		return func(int64) {}
	}
	const nameWidth = 20
	barShown.Store(true)
	bar := progressbar.NewOptions64(size,
		progressbar.OptionSetDescription(text.Clean(name, nameWidth)), progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionShowBytes(true), progressbar.OptionSetWidth(20), progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetRenderBlankState(true), progressbar.OptionClearOnFinish())
	return func(have int64) { _ = bar.Set64(have) }
}
