package linktest

import (
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

func TestConformance(t *testing.T) {
	Conform(t, func(*testing.T) (_, _ link.Transport) {
		air := &Air{Info: link.Info{Adapter: "test", FramePDU: 249, MaxPDU: 500}}
		initiator, target := air.Ends()
		return Once{initiator, air.Cut}, Once{target, air.Cut}
	})
}
