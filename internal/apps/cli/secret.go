package cli

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nfcsecd/nfcsecd/internal/base/usage"
)

var secretFormats = map[string]func([]byte) []byte{
	"hex":    func(b []byte) []byte { return append(hex.AppendEncode(nil, b), '\n') },
	"base64": func(b []byte) []byte { return append(base64.StdEncoding.AppendEncode(nil, b), '\n') },
	"raw":    func(b []byte) []byte { return b },
}

func (a *app) secretCommand() *cobra.Command {
	var format string
	cmd := a.withPeerFlags(&cobra.Command{
		Use: "secret NAME", Short: "Print a fresh secret that the peer prints too",
		Long:    "Run it on both devices with the same NAME. Each run agrees a new secret, which\nonly those two commands get.",
		Example: "  nfcsec secret wg0 --paired --format base64 >psk.new && mv psk.new wg0.psk", Args: serviceAnd(0),
		RunE: func(cmd *cobra.Command, args []string) error {
			format = strings.ToLower(format)
			encode := secretFormats[format]
			switch {
			case encode == nil:
				return badUsage(fmt.Errorf("unknown format %q; use hex, base64 or raw", format))
			case format == "raw" && term.IsTerminal(int(os.Stdout.Fd())):
				return badUsage(errors.New("raw bytes would garble the terminal; redirect the output, or use --format hex"))
			}
			a.warnIfAnyoneWillDo(cmd.Context())
			defer a.waitFor(cmd.Context(), fmt.Sprintf("a peer that also asks for the secret %q", args[0]))()
			ctx, client := leaveDeadlineToDaemon(cmd.Context(), a.client)
			secret, peer, err := client.Secret(ctx, args[0])
			if err != nil {
				a.outcome.setRetrySafe(cameToNothing(err))
				return err
			}
			a.outcome.setPeer(peer)
			a.say("agreed with " + describe(peer))
			_, err = os.Stdout.Write(encode(secret))
			return err
		},
	})
	cmd.Flags().StringVar(&format, "format", "hex", "print as `FORMAT`: hex, base64 or raw")
	_ = cmd.RegisterFlagCompletionFunc("format", usage.Words("hex", "base64", "raw"))
	return cmd
}
