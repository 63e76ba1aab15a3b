//go:build !windows

package pcsc

import "github.com/nfcsecd/nfcsecd/internal/link/pcscd"

// The service that owns the readers on this system.
const serviceName, driverName = "pcscd", "pcscd"

type (
	serviceClient = pcscd.Client
	serviceCard   = pcscd.Card
)

var dialService, watchService = pcscd.Dial, pcscd.Watch
