//go:build linux

package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/apps/call"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A server is nfcsec serve.
type server struct {
	*app
	service call.Service
	name    string
	program string
	args    []string
}

func (a *app) serveCommand() *cobra.Command {
	s := &server{app: a}
	cmd := a.withWaitFlags(&cobra.Command{
		Use: "serve NAME [--with-args] -- PROGRAM [ARGS]", Short: "Run a program for each call of a paired peer to NAME",
		Long: `Only a paired peer whose list has NAME may call, with nfcsec run. The program gets
the caller's input, and the caller gets its output, errors and exit status.
NFCSEC_PEER and NFCSEC_PEER_LABEL hold the peer's ID and label. No shell is used.

If a call's input is cut off, its program is stopped, and never sees an end of
file. A program that has all its input is left to finish, even if the caller has
gone or this command is told to stop.

It serves up to 16 calls at once, and 4 of one peer. It runs until interrupted, and
outlasts a restart of the daemon.`,
		Example: "  nfcsec serve uptime -- uptime --pretty",
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return fmt.Errorf("give the name, then --, then the program; usage: %s", cmd.UseLine())
			}
			return line.CheckName(args[0])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			program, err := findProgram(args[1], "give its name or path after --")
			if err != nil {
				return badUsage(err)
			}
			s.name, s.program, s.args = args[0], program, args[2:]
			s.service.Limit = programLimit
			if cmd.Flags().Changed("timeout") {
				s.service.Limit = a.client.Timeout
			}
			a.client.Timeout = 0
			a.client.Paired = true
			return s.serve(cmd.Context())
		},
	})
	cmd.Flags().BoolVar(&s.service.TakesWords, "with-args", false, "add the caller's words to the program's arguments; otherwise refuse a call that has any")
	cmd.Flags().Lookup("timeout").Usage = "stop each call after `DURATION`; 0 is without end (default 10m)"
	return cmd
}

func (s *server) serve(ctx context.Context) error {
	l, err := s.listen(ctx, s.name)
	if err != nil {
		return err
	}
	defer l.close()
	s.setsOwnOvertime.Store(true)
	defer s.waitFor(ctx, fmt.Sprintf("paired peers to call %q", s.name))()
	return serveEach(ctx, &s.outcome, func() (*socket.Conn, error) { return l.accept(ctx) }, func(ctx context.Context, conn *socket.Conn) error {
		s.answer(ctx, conn)
		return nil
	})
}

// answer serves one call, and closes conn. The record leaves the caller's words out, since a word may be a secret.
func (s *server) answer(ctx context.Context, conn *socket.Conn) {
	defer closeWithoutWaiting(conn)
	peer := conn.Peer()
	subject := fmt.Sprintf("the call of %s to %q", describe(peer), s.name)
	status, err := s.service.Answer(ctx, conn, peer.ID, func(life context.Context, words []string, stdout, stderr io.Writer) (call.Program, error) {
		program, err := startServed(life, commandFor(peer, s.program, slices.Concat(s.args, words)...), stdout, stderr)
		if err != nil {
			return nil, errors.New("the program " + describeExit(err))
		}
		s.say(subject + " has started")
		return program, nil
	})
	if err != nil {
		printMessage(fmt.Sprintf("%s has failed: %s", subject, plainError(err)))
		return
	}
	s.say(fmt.Sprintf("%s has ended with exit status %d", subject, status))
}
