//go:build !linux

package cli

import (
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/socket"
)

// eraseLine has no escape sequence, which an older console would print.
var eraseLine = "\r" + strings.Repeat(" ", 79) + "\r"

// dieBy exits with the status that a shell gives for the signal.
func dieBy(s syscall.Signal) { os.Exit(128 + int(s)) }

// These only save a round trip or tidy an end on Linux. Elsewhere the input is simply read.
func closeIfHungUpOn(*socket.Conn, <-chan struct{}) {}
func isEmpty(*os.File) bool                         { return false }
func peekPipe(*os.File) socket.Early                { return socket.Early{} }

func (*app) receiveCommand() *cobra.Command { return needsLinux("receive") }
func (*app) serveCommand() *cobra.Command   { return needsLinux("serve") }
func (*app) onTapCommand() *cobra.Command   { return needsLinux("on-tap") }

// needsLinux returns a command that only says so.
func needsLinux(name string) *cobra.Command {
	return withoutDevice(&cobra.Command{
		Use: name, Short: "Only on Linux", DisableFlagParsing: true,
		RunE: func(*cobra.Command, []string) error {
			return fmt.Errorf("nfcsec %s works only on Linux; run it on the peer, and its counterpart here", name)
		},
	})
}
