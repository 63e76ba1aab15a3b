package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// traffic is one checked stream after another from each side.
type traffic struct {
	finish  context.CancelFunc
	workers sync.WaitGroup

	mu     sync.Mutex
	whole  int
	broken []error
	fatal  error
}

func startTraffic(ctx context.Context, devices [2]*testrig.Device, seed uint64) *traffic {
	t := new(traffic)
	going, finish := context.WithCancel(ctx)
	t.finish = finish
	for side, d := range devices {
		t.workers.Go(func() {
			for r := rand.New(rand.NewPCG(seed, uint64(side))); going.Err() == nil; {
				t.note(stream(ctx, d, devices[1-side], r.Uint64(), r.IntN(8000)))
			}
		})
	}
	return t
}

func stream(ctx context.Context, from, to *testrig.Device, seed uint64, size int) error {
	ctx, cancel := context.WithTimeout(ctx, 3*stuckAfter)
	defer cancel()
	client, server, err := testrig.Open(ctx, from.Client(), to.Client(), fmt.Sprint("soak", seed))
	if err != nil {
		time.Sleep(200 * time.Millisecond) // A daemon may be starting.
		return err
	}
	if err = testrig.Both(client, server, seed, size); ctx.Err() != nil {
		return fmt.Errorf("%w: it hung", testrig.ErrCorrupt)
	}
	return err
}

func (t *traffic) note(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case err == nil:
		t.whole++
	case errors.Is(err, testrig.ErrCorrupt):
		t.fatal = err
	default:
		t.broken = append(t.broken, err)
	}
}

func (t *traffic) corrupt() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.fatal
}

// stop lets the current streams end.
func (t *traffic) stop() (whole int, broken []error, err error) {
	t.finish()
	t.workers.Wait()
	return t.whole, t.broken, t.fatal
}
