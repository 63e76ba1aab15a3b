package polled_test

import (
	"context"
	"io"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/link/polled"
)

// A target is a transport that waits for the initiator's first message.
type target struct {
	medium polled.Medium
	in     <-chan []byte
}

func (t target) Run(ctx context.Context, host link.Host) {
	t.medium.First = <-t.in
	linktest.Once{Link: polled.New(t.medium), Down: t.medium.Abort}.Run(ctx, host)
}

// The medium is two channels, and has nothing of NFC-DEP.
func TestConformance(t *testing.T) {
	linktest.Conform(t, func(t *testing.T) (_, _ link.Transport) {
		ctx, abort := context.WithCancel(t.Context())
		end := func(initiator bool, in, out chan []byte) polled.Medium {
			exchange := func(message []byte) ([]byte, error) {
				out <- message
				select {
				case next := <-in:
					return next, nil
				case <-ctx.Done():
					return nil, io.ErrClosedPipe
				}
			}
			return polled.Medium{Info: link.Info{Adapter: "test", Initiator: initiator, FramePDU: 61, MaxPDU: 253}, Exchange: exchange, Abort: abort}
		}
		there, back := make(chan []byte, 1), make(chan []byte, 1)
		return linktest.Once{Link: polled.New(end(true, back, there)), Down: abort}, target{end(false, there, back), there}
	})
}
