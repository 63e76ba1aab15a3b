package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os/exec"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/kernel"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

var (
	firstByteRow = row{name: "nfcsim: link-up to first byte (ms)"}
	strangersRow = row{name: "nfcsim: the same between strangers (ms)"}
	resumedRow   = row{name: "nfcsim: the same with a session waiting (ms)"}
	lossRow      = row{name: "nfcsim: link loss to data again (ms)"}
)

func firstByte(open opener) error {
	first := testrig.Pattern(1, 1)
	p, err := open(first...)
	if err != nil {
		return err
	}
	go p.closeLater()
	return testrig.Expect(io.LimitReader(p.target, 1), first)
}

// closeLater keeps the frames of a close out of the measurement.
func (p pair) closeLater() { time.Sleep(300 * time.Millisecond); p.close() }

// links measures how a link starts and ends. For a loss, the baseline is only how
// long the kernel takes to notice.
func links(ctx context.Context, t *table) error {
	for range *rounds {
		err := nfcsim.withBaseline(ctx, func(k *netlinkClient, up time.Time, open opener) error {
			err := firstByte(open)
			took := milliseconds(up)
			for _, r := range []row{firstByteRow, strangersRow, resumedRow} {
				t.add(r, baseline, took)
			}
			lost := time.Now()
			if err = errors.Join(err, cut()); err == nil {
				_, err = k.await(ctx, func(e nfcnl.Event) bool { return e.Kind == nfcnl.LinkDown })
			}
			t.add(lossRow, baseline, milliseconds(lost))
			return err
		})
		strangers := nfcsim
		strangers.strangers = true
		err = errors.Join(err,
			nfcsim.withProduct(ctx, noWaiting, func(a, _ *testrig.Device, open opener) error { return firstBytes(ctx, t, firstByteRow, a, open) }),
			strangers.withProduct(ctx, noWaiting, func(a, _ *testrig.Device, open opener) error { return firstBytes(ctx, t, strangersRow, a, open) }),
			nfcsim.withProduct(ctx, nil, func(a, _ *testrig.Device, open opener) error {
				return errors.Join(firstBytes(ctx, t, resumedRow, a, open), losses(t, open))
			}))
		if err != nil {
			return err
		}
	}
	return nil
}

func firstBytes(ctx context.Context, t *table, r row, a *testrig.Device, open opener) error {
	for range 3 {
		up, err := relink(ctx, a, open)
		if t.add(r, product, milliseconds(up)); err != nil {
			return err
		}
	}
	return nil
}

// relink has a program wait for the next link. It returns when its first byte has
// arrived, and says when that link came up.
func relink(ctx context.Context, a *testrig.Device, open opener) (up time.Time, err error) {
	time.Sleep(time.Second) // The last channel closes.
	k, err := nfcsim.dial()
	if err != nil {
		return up, err
	}
	defer k.close()
	seen := testrig.Background(func() error { _, err := k.await(ctx, initiatorUp); up = time.Now(); return err })
	if err = cut(); err == nil {
		_, err = a.Await(ctx, testrig.Unlinked)
	}
	if err != nil {
		return time.Time{}, err
	}
	err = errors.Join(firstByte(open), seen())
	return up, err
}

func losses(t *table, open opener) error {
	const gap = 400 * time.Millisecond // longer than any pause of a live link
	p, err := open()
	if err != nil {
		return err
	}
	defer p.close()
	again, last := make(chan struct{}, 100), time.Now()
	err = flood(p.initiator, p.target, func() {
		if time.Since(last) > gap {
			again <- struct{}{}
		}
		last = time.Now()
	})
	for i := 0; i < 3 && err == nil; i++ {
		for time.Sleep(time.Second); len(again) > 0; {
			<-again
		}
		lost := time.Now()
		if err = cut(); err == nil {
			<-again
			t.add(lossRow, product, milliseconds(lost))
		}
	}
	return err
}

// polls measures two adapters that both take either role. The product is the
// daemon's own adapter code, run here so that both polls start at a known time.
func polls(ctx context.Context, t *table) error {
	var stuck [2]int
	for i := range 50 * *rounds {
		c := column(i % 2)
		took, err := poll(ctx, c)
		if t.add(row{name: "nfcsim: poll to link-up (ms)"}, c, took); err != nil {
			stuck[c]++
			if out, err := exec.CommandContext(ctx, "busybox", "sh", "-c", "rmmod nfcsim && modprobe nfcsim").CombinedOutput(); err != nil {
				return fmt.Errorf("reload nfcsim: %w: %s", err, out)
			}
		}
	}
	fmt.Printf("Polls that gave no link within %v, and count as that: %d of the baseline's, %d of nfcsecd's.\n", pollLimit, stuck[baseline], stuck[product])
	return nil
}

const pollLimit = 10 * time.Second

func poll(ctx context.Context, c column) (took float64, err error) {
	k, err := nfcsim.dial()
	if err != nil {
		return 0, err
	}
	defer k.close()
	k.reset()
	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithTimeout(ctx, pollLimit)
	defer stop()
	start := time.Now()
	if c == baseline {
		defer func() { k.release(0); k.release(1) }()
		if _, err = k.link(ctx, true); err != nil {
			<-ctx.Done()
		}
	} else {
		running.Go(func() {
			kernel.NewManager(nil, false, slog.Default()).Run(ctx, link.Host{Server: idleHost{}, Registry: idleHost{}, Watchdog: idleHost{}})
		})
		_, err = k.await(ctx, initiatorUp)
	}
	return milliseconds(start), err
}

type idleHost struct{}

func (idleHost) Report(link.Status)          {}
func (idleHost) Forget(string)               {}
func (idleHost) Alive(string, time.Duration) {}

func (idleHost) Settings(string) (link.AdapterSettings, <-chan struct{}) {
	return link.AdapterSettings{Role: link.Auto}, nil
}

func (idleHost) Serve(ctx context.Context, _ link.Link) error { <-ctx.Done(); return nil }
