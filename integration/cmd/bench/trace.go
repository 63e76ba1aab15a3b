package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// trace prints the frames behind the two latencies.
func trace(ctx context.Context, _ *table) error {
	echo := func(who string, open opener) error {
		p, err := open()
		if err != nil {
			return err
		}
		defer p.close()
		if _, err := echoes(p); err != nil { // The first ones are slower.
			return err
		}
		time.Sleep(300 * time.Millisecond)
		return sniff(ctx, "one echo, "+who, func() (time.Time, error) { return time.Now(), roundTrip(p) })
	}
	return errors.Join(
		nfcsim.withBaseline(ctx, func(_ *netlinkClient, _ time.Time, open opener) error { return echo("baseline", open) }),
		nfcsim.withProduct(ctx, nil, func(a *testrig.Device, open opener) error {
			return errors.Join(echo("nfcsecd", open), sniff(ctx, "link-up to first byte", func() (time.Time, error) { return relink(ctx, a, open) }))
		}),
	)
}

// sniff prints nfc0's frames from the time that run gives until it returns.
func sniff(ctx context.Context, title string, run func() (time.Time, error)) error {
	sniffer, err := llcp.Sniff(0)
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
	fmt.Printf("Frames on nfc0 for %s, which took %.0f ms:\n", title, milliseconds(start))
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
