package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// withEmulated plugs in two controllers of a kind, and measures on them.
func withEmulated(ctx context.Context, air *emu.Air, kind emu.Kind, m medium, measure func(medium) error) (err error) {
	for place := range m.devices {
		reader, plugErr := air.Plug(ctx, place, kind)
		if plugErr != nil {
			return plugErr
		}
		defer func() { err = errors.Join(err, reader.Unplug(ctx)) }()
		m.devices[place] = reader.Index
	}
	return measure(m)
}

// plugged measures on the readers that m.freshPN533s asks for.
func (m medium) plugged(ctx context.Context, measure func(medium) error) error {
	air := m.freshPN533s
	m.freshPN533s = nil
	return withEmulated(ctx, air, emu.PN533, m, measure)
}

func emulated(kind emu.Kind) medium {
	return medium{name: string(kind), airRate: 424 / 8, oneFrameWrites: kind == emu.PN533}
}

// controllerStreams returns the part that measures streams on a kind of controller.
func controllerStreams(kind emu.Kind) part {
	return func(ctx context.Context, t *table) error {
		air, m := new(emu.Air), emulated(kind)
		if kind == emu.PN533 {
			m.freshPN533s = air
			return m.streams(ctx, t)
		}
		return withEmulated(ctx, air, kind, m, func(m medium) error { return m.streams(ctx, t) })
	}
}

// controllerTaps returns the part that measures taps on a kind of controller.
func controllerTaps(kind emu.Kind) part {
	return func(ctx context.Context, t *table) error { return emulated(kind).taps(ctx, t, new(emu.Air), kind) }
}

// touchLater parts the devices for a random time, so that the touch falls anywhere
// in a poll, and then says when they touched.
func touchLater(air *emu.Air) <-chan time.Time {
	air.Part(true)
	touched := make(chan time.Time, 1)
	time.AfterFunc(time.Second+rand.N(4*time.Second), func() { touched <- time.Now(); air.Part(false) })
	return touched
}

// taps measures the time from a touch to the first byte. The baseline always has
// fixed roles, since polling for both would crash a pn533.
//
// Each subject gets fresh controllers, for the reason that freshPN533s gives.
func (m medium) taps(ctx context.Context, t *table, air *emu.Air, kind emu.Kind) error {
	fixed, auto := row{name: m.name + ": touch to data, fixed roles (ms)"}, row{name: m.name + ": touch to data, role auto (ms)"}
	for range *rounds {
		air.Part(true)
		err := withEmulated(ctx, air, kind, m, func(m medium) error {
			touched := touchLater(air)
			return m.withBaseline(ctx, func(_ *netlinkClient, _ time.Time, open opener) error {
				err := firstByte(open)
				took := milliseconds(<-touched)
				t.add(fixed, baseline, took)
				t.add(auto, baseline, took)
				return err
			})
		})
		if err != nil {
			return err
		}
	}
	for r, roles := range map[row][2]string{fixed: {"initiator", "target"}, auto: {"auto", "auto"}} {
		m.roles = roles
		if err := withEmulated(ctx, air, kind, m, func(m medium) error { return m.productTaps(ctx, t, r, air) }); err != nil {
			return err
		}
	}
	return nil
}

func (m medium) productTaps(ctx context.Context, t *table, r row, air *emu.Air) error {
	return m.withProduct(ctx, nil, func(a, _ *testrig.Device, open opener) (err error) {
		for i := 0; i < 3**rounds && err == nil; i++ {
			air.Part(true)
			_, err = a.Await(ctx, testrig.Unlinked)
			touched := touchLater(air)
			err = errors.Join(err, firstByte(open))
			t.add(r, product, milliseconds(<-touched))
		}
		return err
	})
}
