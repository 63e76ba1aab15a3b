package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nfcsecd/nfcsecd/socket"
)

const pipeHelp = `Standard input goes to the peer, and what the peer sends goes to standard output.
The command ends when both sides have reached the end of their input. It exits 0
only if the incoming stream ended cleanly and the peer's daemon handed every
byte sent to a program.`

func (a *app) listenCommand() *cobra.Command {
	return a.withPeerFlags(&cobra.Command{
		Use: "listen NAME", Short: "Wait for one channel to NAME, and join it to stdin and stdout", Long: pipeHelp,
		Example: "  nfcsec listen notes </dev/null >notes.txt", Args: serviceAnd(0),
		RunE: func(cmd *cobra.Command, args []string) error {
			defer a.waitFor(cmd.Context(), fmt.Sprintf("a peer to connect to %q", args[0]))()
			conn, err := a.client.Accept(cmd.Context(), args[0])
			if err != nil {
				a.outcome.setRetrySafe(true) // No input leaves without a channel.
				return err
			}
			return a.pipe(cmd.Context(), conn)
		},
	})
}

func (a *app) connectCommand() *cobra.Command {
	return a.withPeerFlags(&cobra.Command{
		Use: "connect NAME", Short: "Open a channel to the peer's NAME, and join it to stdin and stdout", Long: pipeHelp,
		Example: "  nfcsec connect notes <notes.txt", Args: serviceAnd(0),
		RunE: func(cmd *cobra.Command, args []string) error {
			defer a.waitFor(cmd.Context(), fmt.Sprintf("a peer that offers %q", args[0]))()
			early := peek(os.Stdin)
			conn, err := a.connect(cmd, args[0], early)
			if err != nil {
				a.outcome.setRetrySafe(!mayHaveArrived(err))
				return err
			}
			if err := skipEarly(os.Stdin, early); err != nil {
				_ = conn.Abort()
				return err
			}
			return a.pipe(cmd.Context(), conn)
		},
	})
}

func (a *app) meetCommand() *cobra.Command {
	return a.withPeerFlags(&cobra.Command{
		Use: "meet NAME", Short: "Join stdin and stdout to a peer that runs the same command", Long: pipeHelp + "\n\nWith --json, first is true on exactly one of the two sides.",
		Example: "  nfcsec meet contacts <mine.vcf >theirs.vcf", Args: serviceAnd(0),
		RunE: func(cmd *cobra.Command, args []string) error {
			a.warnIfAnyoneWillDo(cmd.Context())
			defer a.waitFor(cmd.Context(), fmt.Sprintf("a peer that also asks to meet at %q", args[0]))()
			conn, first, err := a.client.Meet(cmd.Context(), args[0])
			if err != nil {
				a.outcome.setRetrySafe(true) // No input leaves without a channel.
				return err
			}
			a.outcome.update(func(r *result) { r.First = &first })
			a.say(map[bool]string{true: "this side goes first", false: "the peer goes first"}[first])
			return a.pipe(cmd.Context(), conn)
		},
	})
}

func (a *app) pipe(ctx context.Context, conn *socket.Conn) error {
	a.connected(conn.Peer())
	in, joined := &watchedInput{os.Stdin, make(chan struct{})}, make(chan error, 1)
	go func() {
		joined <- join(conn, in, os.Stdout, func() error {
			if term.IsTerminal(int(os.Stdin.Fd())) {
				a.say("the peer has finished sending; press Ctrl-D to finish too")
			}
			return os.Stdout.Close()
		})
	}()
	select {
	case err := <-joined:
		return err
	case <-ctx.Done():
		if errors.Is(context.Cause(ctx), interruption{syscall.SIGHUP}) {
			closeIfHungUpOn(conn, in.ended)
		}
		return context.Cause(ctx)
	}
}

// join copies in to conn and conn to out, calls atEOF when the peer has finished,
// and closes conn. It does not wait for a read of in once conn has broken.
func join(conn *socket.Conn, in io.Reader, out io.Writer, atEOF func() error) error {
	sent := make(chan error, 1)
	go func() {
		_, err := io.Copy(conn, in)
		if err == nil {
			err = conn.CloseWrite()
		}
		sent <- err
		if err != nil && !errors.Is(err, syscall.ECONNRESET) { // The input failed, so the peer must not see a clean end.
			_ = conn.Abort()
		}
	}()
	_, err := io.Copy(out, conn)
	if err == nil {
		err = atEOF()
	}
	if err == nil {
		err = conn.Wait()
	}
	if err == nil {
		sendErr := <-sent
		closeErr := conn.Close()
		if sendErr != nil {
			return sendErr
		}
		return closeErr
	}
	// Look before the abort, which makes the sending fail too. A failure that is there already came first.
	select {
	case sendErr := <-sent:
		if sendErr != nil && (errors.Is(err, net.ErrClosed) || !errors.Is(sendErr, syscall.ECONNRESET)) {
			err = sendErr
		}
	default:
	}
	_ = conn.Abort()
	return err
}

// A watchedInput closes ended when it is read at its end of file.
type watchedInput struct {
	in    io.Reader
	ended chan struct{}
}

func (w *watchedInput) Read(b []byte) (int, error) {
	n, err := w.in.Read(b)
	if errors.Is(err, io.EOF) {
		close(w.ended)
	}
	return n, err
}
