package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// trace prints the frames of an echo, of bulk data and of a link's start on nfcsim.
func trace(ctx context.Context, _ *table) error {
	m := nfcsim
	return errors.Join(
		m.withBaseline(ctx, func(_ *netlinkClient, _ time.Time, open opener) error { return m.traceStream(ctx, "baseline", open) }),
		m.withProduct(ctx, noWaiting, func(a, _ *testrig.Device, open opener) error {
			return errors.Join(m.traceStream(ctx, "nfcsecd", open), m.sniff(ctx, "link-up to first byte", func() (time.Time, error) { return relink(ctx, a, open) }))
		}),
	)
}

// traceReader returns the part that prints the frames of an echo and of bulk data on an
// emulated reader.
func traceReader(kind emu.Kind) part {
	return func(ctx context.Context, _ *table) error {
		air, m := new(emu.Air), emulated(kind)
		m.roles = [2]string{"initiator", "target"}
		return errors.Join(
			withEmulated(ctx, air, kind, m, func(m medium) error {
				return m.withBaseline(ctx, func(_ *netlinkClient, _ time.Time, open opener) error { return m.traceStream(ctx, "baseline", open) })
			}),
			withEmulated(ctx, air, kind, m, func(m medium) error {
				return m.withProduct(ctx, nil, func(_, _ *testrig.Device, open opener) error { return m.traceStream(ctx, "nfcsecd", open) })
			}),
		)
	}
}

func (m medium) traceStream(ctx context.Context, who string, open opener) error {
	const size = 12_000
	writeSize := slices.Max(writeSizes)
	if m.oneFrameWrites {
		writeSize = writeSizes[0]
	}
	p, err := open()
	if err != nil {
		return err
	}
	defer p.close()
	if _, err := echoes(p); err != nil { // The first ones are slower.
		return err
	}
	time.Sleep(300 * time.Millisecond)
	return errors.Join(
		m.sniff(ctx, "one echo, "+who, func() (time.Time, error) { return time.Now(), roundTrip(p) }),
		m.sniff(ctx, fmt.Sprintf("%d bytes, %s", size, who), func() (time.Time, error) {
			return time.Now(), move(p.initiator, p.target, size, writeSize)
		}),
		m.sniff(ctx, fmt.Sprintf("%d bytes both ways, %s", 2*size, who), func() (time.Time, error) {
			start := time.Now()
			_, err := bothWays(p, 2*size, writeSize)
			return start, err
		}),
	)
}

// sniff prints the first adapter's frames from the time that run gives until it returns.
func (m medium) sniff(ctx context.Context, title string, run func() (time.Time, error)) error {
	sniffer, err := llcp.Sniff(m.devices[0])
	if err != nil {
		return err
	}
	defer sniffer.Close()
	var frames []llcp.Frame
	var times []time.Time
	sniffing, stop := context.WithCancel(ctx)
	sniffed := testrig.Background(func() error {
		f, err := sniffer.Next(sniffing)
		for ; err == nil; f, err = sniffer.Next(sniffing) {
			frames, times = append(frames, f), append(times, time.Now())
		}
		return err
	})
	start, err := run()
	fmt.Printf("Frames on %s for %s, which took %.0f ms:\n", m.adapter(0), title, milliseconds(start))
	stop()
	_ = sniffed() // It ends by being stopped.
	for i, f := range frames {
		content := f.Type.String()
		if pdu, err := nfcsec.ParsePDU(f.Payload); err == nil && f.Type == llcp.UI {
			content = pdu.String()
		}
		if times[i].After(start) {
			fmt.Printf("%4d %-8v %s\n", times[i].Sub(start).Milliseconds(), f.Direction, content)
		}
	}
	return err
}
