// Contacts swaps a vCard with a device that runs it too: contacts <mine.vcf >theirs.vcf
package main

import (
	"context"
	"errors"
	"io"
	"log"
	"os"

	"github.com/nfcsecd/nfcsecd/socket"
)

const maxCard = 4096

// swap sends one card, and returns the peer's.
func swap(ctx context.Context, daemon socket.Client, mine []byte) (theirs []byte, err error) {
	conn, first, err := daemon.Meet(ctx, "contacts")
	if err != nil {
		return nil, err
	}
	send := func() error {
		_, err := conn.Write(mine)
		return errors.Join(err, conn.CloseWrite())
	}
	if first {
		err = send()
	}
	if err == nil {
		theirs, err = io.ReadAll(io.LimitReader(conn, maxCard+1))
	}
	if len(theirs) > maxCard {
		err = errors.New("the other card is too long")
	}
	if err == nil && !first {
		err = send()
	}
	if err != nil {
		return nil, errors.Join(err, conn.Abort())
	}
	return theirs, conn.Close() // It returns nil only if ours was delivered.
}

func main() {
	card, err := io.ReadAll(os.Stdin)
	if err == nil {
		card, err = swap(context.Background(), socket.Client{}, card)
	}
	if err == nil {
		_, err = os.Stdout.Write(card)
	}
	if err != nil {
		log.Fatal(err)
	}
}
