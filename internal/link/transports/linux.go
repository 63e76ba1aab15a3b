//go:build linux

package transports

import (
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/kernel"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
)

func openLLCP(s Spec, e Env) (link.Transport, error) {
	return kernel.NewManager(s.adapters, false, e.Log), nil
}

func openNative(s Spec, e Env) (link.Transport, error) {
	return kernel.NewManager(s.adapters, true, e.Log), nil
}

func openPN532(s Spec, e Env) (link.Transport, error) {
	return pn532.New(s.name, pn532.Line{Path: s.path, Baud: s.baud, Memory: e.Lines}), nil
}

func parseBaud(typed string) (int, error) { return pn532.ParseBaud(typed) }
