package sim

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
)

const adapter = "sim0"

// A server hands each link to the test, and keeps it until the transport ends it.
type server chan link.Link

func (s server) Serve(ctx context.Context, l link.Link) error {
	select {
	case s <- l:
	case <-ctx.Done():
	}
	<-ctx.Done()
	return nil
}

func start(t *testing.T, path string, role link.Role) (server, *link.Adapters, <-chan struct{}) {
	transport, err := Open(adapter, path, role, Speed{})
	if err != nil {
		t.Fatal(err)
	}
	changed := make(chan struct{}, 100)
	links, adapters := make(server), link.NewAdapters(slog.New(slog.DiscardHandler), func() {
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	var running sync.WaitGroup
	running.Go(func() { transport.Run(t.Context(), link.Host{Server: links, Registry: adapters}) })
	t.Cleanup(running.Wait)
	return links, adapters, changed
}

func TestConformance(t *testing.T) {
	linktest.Conform(t, func(t *testing.T) (_, _ link.Transport) {
		path := filepath.Join(t.TempDir(), "air")
		initiator, _ := Open(adapter, path, link.Initiator, Speed{}) // Only a target's can fail.
		target, err := Open(adapter, path, link.Target, Speed{})
		if err != nil {
			t.Fatal(err)
		}
		return initiator, target
	})
}

func TestLinkUntilOff(t *testing.T) {
	path := filepath.Join(t.TempDir(), "air")
	initiators, adapters, _ := start(t, path, link.Initiator) // before its target exists
	targets, _, _ := start(t, path, link.Target)
	a, b := <-initiators, <-targets
	if err := a.WritePDU([]byte("pdu")); err != nil || !a.Info().Initiator || b.Info().Initiator {
		t.Fatalf("got %v, between %+v and %+v", err, a.Info(), b.Info())
	}
	if got, err := b.ReadPDU(); string(got) != "pdu" {
		t.Errorf("read %q, %v", got, err)
	}
	adapters.Override(adapter, func(s *link.AdapterSettings) { s.Off = true })
	if got, err := b.ReadPDU(); err == nil {
		t.Errorf("after the peer was switched off, read %q", got)
	}
}

func TestLastPDUArrivesAlthoughThePeersWasNotRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "air")
	initiators, adapters, changed := start(t, path, link.Initiator)
	targets, _, _ := start(t, path, link.Target)
	a, b := <-initiators, <-targets
	if err := errors.Join(b.WritePDU([]byte("unread")), a.WritePDU([]byte("goodbye"))); err != nil {
		t.Fatal(err)
	}
	adapters.Override(adapter, func(s *link.AdapterSettings) { s.Off = true })
	for adapters.List()[0].State != string(link.Off) {
		<-changed
	}
	if got, err := b.ReadPDU(); string(got) != "goodbye" {
		t.Errorf("read %q, %v", got, err)
	}
}

func TestASlowLinkKeepsItsOrderAndTakesItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		l, start := slowDown(&packetLink{conn: near}, Speed{Rate: 1000, Delay: time.Second}), time.Now()
		go func() {
			defer l.drain()
			for i := range byte(3) {
				_ = l.WritePDU(bytes.Repeat([]byte{i}, 100)) // The reader shows what arrived.
			}
		}()
		for i, buf := byte(0), make([]byte, 200); i < 3; i++ {
			if n, err := far.Read(buf); n != 100 || buf[0] != i || time.Since(start) != time.Second+time.Duration(i+1)*100*time.Millisecond {
				t.Errorf("PDU %d came as %d bytes of %d after %v, with %v", i, n, buf[0], time.Since(start), err)
			}
		}
	})
}
