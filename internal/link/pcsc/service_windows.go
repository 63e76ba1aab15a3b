package pcsc

import (
	"context"

	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
	"github.com/nfcsecd/nfcsecd/internal/link/winscard"
)

// The service that owns the readers on this system. It has no socket.
const serviceName, driverName = "Windows", "winscard"

type (
	serviceClient = winscard.Client
	serviceCard   = winscard.Card
)

func dialService(ctx context.Context, _ string) (*serviceClient, error) { return winscard.Dial(ctx) }

func watchService(ctx context.Context, _ string, changed func([]pcscd.Reader)) error {
	return winscard.Watch(ctx, changed)
}
