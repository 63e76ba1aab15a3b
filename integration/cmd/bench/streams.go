package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// writeSizes fill one, two, four and eight frames of a plain stream.
var writeSizes = []int{248, 499, 1001, 2005}

// bestWriteSizes finds the baseline's best for one way, and for both.
func (m medium) bestWriteSizes(ctx context.Context) (one, both int, err error) {
	if m.oneFrameWrites {
		return writeSizes[0], writeSizes[0], nil
	}
	rates := map[int][2]float64{}
	err = m.withBaseline(ctx, func(_ *netlinkClient, _ time.Time, open opener) error {
		p, err := open()
		for _, size := range writeSizes {
			var r [2]float64
			if err == nil {
				r[0], err = oneWay(p.initiator, p.target, bulk, size)
			}
			if err == nil {
				r[1], err = bothWays(p, bulk/2, size)
			}
			rates[size] = r
		}
		return err
	})
	best := func(i int) int {
		return slices.MaxFunc(writeSizes, func(a, b int) int { return cmp.Compare(rates[a][i], rates[b][i]) })
	}
	return best(0), best(1), err
}

// streams measures goodput and latency.
func (m medium) streams(ctx context.Context, t *table) error {
	one, both, err := m.bestWriteSizes(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("On %s, the baseline is fastest with writes of %d bytes one way and %d both ways.\n", m.name, one, both)
	measure := func(c column, open opener, prefixes ...string) error {
		p, err := open()
		if err != nil {
			return err
		}
		defer p.close()
		forth, forthErr := oneWay(p.initiator, p.target, bulk, one)
		back, backErr := oneWay(p.target, p.initiator, bulk, one)
		sum, sumErr := bothWays(p, bulk, both)
		times, echoErr := echoes(p)
		for _, prefix := range prefixes {
			t.add(row{prefix + ": one way from the initiator (kB/s)", m.airRate}, c, forth)
			t.add(row{prefix + ": one way from the target (kB/s)", m.airRate}, c, back)
			t.add(row{prefix + ": both ways (kB/s)", m.airRate}, c, sum)
			t.add(row{name: prefix + ": echo (ms)"}, c, times...)
		}
		err = errors.Join(forthErr, backErr, sumErr, echoErr)
		if beside := (row{name: m.name + ": echo beside bulk (ms)"}); err == nil && m == nfcsim && prefixes[0] == m.name {
			if c == product {
				times, err = echoBesideBulk(p, open)
			}
			t.add(beside, c, times...)
		}
		return err
	}
	measureProduct := func(prefix string, args ...string) error {
		return m.withProduct(ctx, args, func(a, b *testrig.Device, open opener) error {
			before := len(a.Log())
			err := measure(product, open, prefix)
			if strings.Contains(a.Log()[before:], "peer parted") {
				fmt.Printf("On %s, one round includes a lost link.\nThe initiator's log:\n%sThe target's log:\n%s", prefix, a.Log(), b.Log())
			}
			return err
		})
	}
	lockStep := m.name + ", nfc-sec-01"
	for range *rounds {
		err := errors.Join(
			m.withBaseline(ctx, func(_ *netlinkClient, _ time.Time, open opener) error {
				return measure(baseline, open, m.name, lockStep)
			}),
			measureProduct(m.name),
		)
		if err != nil {
			return err
		}
	}
	return measureProduct(lockStep, "--suite", "nfc-sec-01")
}

func echoBesideBulk(p pair, open opener) ([]float64, error) {
	other, err := open()
	if err != nil {
		return nil, err
	}
	defer other.close()
	if err := flood(other.initiator, other.target, func() {}); err != nil {
		return nil, err
	}
	return echoes(p)
}

// readers returns the part that measures streams on emulated RC-S380s at a bit rate.
func readers(kbits int) part {
	return func(ctx context.Context, t *table) error {
		air, m := new(emu.Air), medium{name: fmt.Sprintf("RC-S380 at %d", kbits), airRate: float64(kbits) / 8}
		air.SetRate(kbits)
		return withEmulated(ctx, air, emu.RCS380, m, func(m medium) error { return m.streams(ctx, t) })
	}
}

// memory prints a daemon's resident size, after traffic on every stream.
func memory(ctx context.Context, _ *table) error {
	return nfcsim.withProduct(ctx, nil, func(a, _ *testrig.Device, open opener) error {
		for _, goal := range []struct{ more, size int }{{1, bulk}, {199, 500}} {
			var streams []func() error
			for range goal.more {
				p, err := open()
				if err != nil {
					return err
				}
				defer p.close()
				streams = append(streams, testrig.Background(func() error { _, err := bothWays(p, goal.size, goal.size); return err }))
			}
			for _, wait := range streams {
				if err := wait(); err != nil {
					return err
				}
			}
			level, err := a.Level(ctx)
			if err != nil {
				return err
			}
			fmt.Printf("Resident after opening %d more streams: %.1f MiB\n", goal.more, float64(level.ResidentKiB)/1024)
		}
		return nil
	})
}
