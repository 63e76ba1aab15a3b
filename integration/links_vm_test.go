//go:build vm

package integration

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/linktest"
	"github.com/nfcsecd/nfcsecd/internal/link/transports"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

func TestVMLinks(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		t.Run("two links", testTwoLinks)
		t.Run("conformance", testConformance)
	})
}

// testTwoLinks gives each daemon a kernel adapter and a PN532, on two airs that part and touch
// at random. Channels of 200 kB each way follow each other until one has moved between the two.
func testTwoLinks(t *testing.T) {
	r, boards, w := plugReaders(t, emu.RCS380, emu.RCS380), new(emu.Air), newWorld(t)
	start := func(place int, name string) *testrig.Device {
		return w.start(name, "--resume", "5m", "--adapter", r.plugged[place].Name, "--transport", "llcp", "--transport", w.plugBoard(boards, place, emu.PN532Options{}, name))
	}
	w.a, w.b = start(0, "a"), start(1, "b")
	wobbling, stop := context.WithCancel(w.ctx)
	var hands sync.WaitGroup
	defer hands.Wait()
	defer stop()
	for seed, air := range []*emu.Air{&r.Air, boards} {
		hands.Go(func() { wobble(wobbling, air, rand.New(rand.NewPCG(uint64(seed), 23))) })
	}
	for moves := 0; moves < 2; {
		client, server := w.open(w.a, w.b, "both")
		ch := w.await(w.a, func(s report.Status) bool { return len(s.Channels) == 1 }).Channels[0]
		watching, stopWatching := context.WithCancel(w.ctx)
		var adapters []string
		watched := testrig.Background(func() error {
			_, err := w.a.Await(watching, func(s report.Status) bool {
				if i := slices.IndexFunc(s.Peers, func(p report.Peer) bool { return strings.HasPrefix(ch.Key, p.Key+"/") }); i >= 0 {
					adapters = slices.Compact(append(adapters, s.Peers[i].Adapter))
				}
				return false
			})
			return err
		})
		w.must(testrig.Both(client, server, 1, 200_000))
		stopWatching()
		_ = watched() // It ends only with its context.
		moves = len(adapters) - 1
		t.Logf("the channel went over %q", adapters)
	}
}

// wobble keeps an air touching for 1 to 9 s, and apart for up to 5 s, in turn.
func wobble(ctx context.Context, air *emu.Air, r *rand.Rand) {
	defer air.Part(false)
	for parted := false; ctx.Err() == nil; parted = !parted {
		air.Part(parted)
		length := 1000 + r.IntN(8000)
		if parted {
			length = r.IntN(5000)
		}
		select {
		case <-time.After(time.Duration(length) * time.Millisecond):
		case <-ctx.Done():
		}
	}
}

// testConformance has the links that need a kernel. The others are tested beside their packages.
func testConformance(t *testing.T) {
	const board = "pn532"
	for _, c := range []struct{ initiator, target string }{{"llcp", board}, {board, "llcp"}, {"native", board}} {
		t.Run(c.initiator+" to "+c.target, func(t *testing.T) {
			linktest.Conform(t, func(t *testing.T) (_, _ link.Transport) {
				r, w := plugReaders(t, emu.RCS380), newWorld(t)
				settings := []string{c.initiator, c.target}
				settings[slices.Index(settings, board)] = w.plugBoard(&r.Air, 1, emu.PN532Options{}, "board")
				specs, err := transports.Plan(settings, link.Auto, []string{r.plugged[0].Name})
				w.must(err)
				opened, err := transports.Open(specs, transports.Env{Log: slog.Default(), Lines: new(linktest.Lines)})
				w.must(err)
				return opened[0], opened[1]
			})
		})
	}
}
