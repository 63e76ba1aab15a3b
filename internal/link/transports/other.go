//go:build !linux

package transports

import (
	"errors"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

// Parse refuses these kinds on this system, so nothing calls what follows.
var openLLCP, openNative, openPN532 func(Spec, Env) (link.Transport, error)

func parseBaud(string) (int, error) { return 0, errors.ErrUnsupported }
