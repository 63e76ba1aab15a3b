package pn532_test

import (
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/link/pn532"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	linktest.Conform(t, func(t *testing.T) (_, _ link.Transport) {
		b := newBench(t, emu.PN532Options{})
		return pn532.New(adapter, b.line(0)), pn532.New(adapter, b.line(1))
	})
}
