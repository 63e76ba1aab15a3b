package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
	"github.com/nfcsecd/nfcsecd/internal/link/winscard"
)

func (*app) doctorCommand() *cobra.Command {
	return withoutDevice(&cobra.Command{
		Use: "doctor", Short: "List the card readers, and say which are used", Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			readers, err := listReaders(cmd.Context())
			if err != nil && !errors.Is(err, pcscd.ErrGone) { // Windows stops the service while it has no reader.
				return err
			}
			return printReaders(readers)
		},
	})
}

func listReaders(ctx context.Context) ([]pcscd.Reader, error) {
	client, err := winscard.Dial(ctx)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	return client.Readers()
}

func printReaders(readers []pcscd.Reader) error {
	problem := errors.New("Windows has no contactless reader; plug one in, and see that Device Manager lists it under Smart card readers") //nolint:staticcheck // It starts with a name.
	for _, r := range readers {
		switch pcscd.KindOf(r.Name) {
		case pcscd.Contactless:
			fmt.Printf("ok       reader: %q is contactless, and is used\n", r.Name)
			problem = nil
		case pcscd.Contact:
			fmt.Printf("ok       reader: %q is for contact cards, and is left alone\n", r.Name)
		default:
			fmt.Printf("WARNING  reader: %q is of unknown kind; if it is contactless, give --transport %q\n", r.Name, "pcsc:"+r.Name)
		}
	}
	return problem
}
