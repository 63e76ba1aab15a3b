package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/socket"
)

func (a *app) carryCommand() *cobra.Command {
	return &cobra.Command{
		Use: "carry FILE...", Short: "Take revocations and other devices' new certificates, and pass them on by touch",
		Args: between(1, math.MaxInt), ValidArgsFunction: completeFiles,
		Long: `Each FILE holds what nfcsec fleet sign or nfcsec fleet revoke --print has printed,
once or many times; - is standard input. This device must be in that fleet, but
needs no rights on the others, and never sees the fleet key.

At its next tap with this device, each device adopts its new certificate, also if
its old one has expired. nfcsec fleet status lists those that are still due.`,
		Example: "  nfcsec fleet carry laptop.revoked renewals/*.cert",
		RunE: func(cmd *cobra.Command, paths []string) error {
			items, err := readCargo(paths)
			if err != nil {
				return err
			}
			return a.carry(cmd.Context(), items)
		},
	}
}

// A cargoItem is one revocation or certificate.
type cargoItem struct {
	path   string
	what   string
	line   string
	signed time.Time
}

// readCargo reads every file before anything is handed over. The revocations come first, since one
// can make room for a certificate.
func readCargo(paths []string) ([]cargoItem, error) {
	var revocations, certificates []cargoItem
	for _, path := range paths {
		content, err := text.ReadFile(path, cert.MaxBundle)
		if err != nil {
			return nil, fmt.Errorf("cannot read %q: %w", path, err)
		}
		bundle, err := cert.ParseBundle(content)
		clear(content) // It may have been a private key.
		if err != nil {
			return nil, fmt.Errorf("%q: %w", path, err)
		}
		for _, raw := range bundle.Revocations {
			r, err := cert.ParseStoredRevocation(raw) // The daemon checks the signature.
			if err != nil {
				return nil, fmt.Errorf("%q: %w", path, err)
			}
			revocations = append(revocations, cargoItem{path, "the revocation of " + r.ID, cert.RevocationLine(raw), r.Signed})
		}
		for _, c := range bundle.Certificates {
			certificates = append(certificates, cargoItem{path, fmt.Sprintf("the certificate of %q", c.Name()), c.String(), c.Signed()})
		}
	}
	return append(revocations, certificates...), nil
}

// carry goes on after an item that the daemon refuses, so that one bad file holds up no revocation.
func (a *app) carry(ctx context.Context, items []cargoItem) error {
	var refused int
	for _, item := range items {
		warnIfFuture(item.what, item.signed)
		taken, err := a.client.Carry(ctx, item.line)
		switch {
		case errors.Is(err, socket.ErrBadRequest) && len(items) > 1:
			printMessage(fmt.Sprintf("%q: %s", item.path, describeError(err)))
			refused++
		case err != nil:
			return fmt.Errorf("%q: %w", item.path, err)
		case taken:
			a.say("took " + item.what)
		default:
			a.say("passed over " + item.what + ", which is known here already, or is out of date")
		}
	}
	if refused > 0 {
		return fault.New(fault.BadRequest, fmt.Sprintf("%d of %d were refused", refused, len(items)))
	}
	return nil
}
