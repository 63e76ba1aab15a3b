//go:build vm

package integration

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// readers are emulated controllers under Debian's stock drivers.
type readers struct {
	emu.Air
	kinds   []emu.Kind
	plugged [2]*emu.Reader
}

func (r *readers) plug(w *world, place int) {
	var err error
	r.plugged[place], err = r.Plug(w.ctx, place, r.kinds[place])
	w.must(err)
}

func plugReaders(t *testing.T, kinds ...emu.Kind) *readers {
	w, r := newWorld(t), &readers{kinds: kinds}
	for place := range kinds {
		r.plug(w, place)
		t.Cleanup(func() {
			ctx, cancel := context.WithTimeout(context.Background(), time.Minute) //nolint:usetesting // The test's has ended.
			defer cancel()
			w.must(r.plugged[place].Unplug(ctx))
		})
	}
	return r
}

func (r *readers) maker(t *testing.T, args ...string) *world {
	w := newWorld(t)
	w.a = w.start("a", slices.Concat([]string{"--adapter", r.plugged[0].Name}, args)...)
	w.b = w.start("b", slices.Concat([]string{"--adapter", r.plugged[1].Name}, args)...)
	w.cut = r.cutter(w)
	return w
}

// cutter returns the function that parts the devices until both have noticed.
func (r *readers) cutter(w *world) func() {
	return func() {
		w.await(w.a, testrig.Linked)
		r.Part(true)
		defer r.Part(false)
		w.await(w.a, testrig.Unlinked)
		w.await(w.b, testrig.Unlinked)
	}
}

func TestVMLongReaders(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		r := plugReaders(t, emu.RCS380, emu.RCS380)
		testTransfers(t, r.maker)
		t.Run("eight streams", func(t *testing.T) { testEightStreams(r.maker(t), 10_000) })
		t.Run("stalled reader", func(t *testing.T) { testStalledReader(r.maker(t), 0) })
		testBreaks(t, r.maker)
		t.Run("wobble", func(t *testing.T) { testWobble(r.maker(t), 3, 10_000) })
		t.Run("bad air", func(t *testing.T) { testBadAir(r.maker(t), r) })
		t.Run("slow air", func(t *testing.T) { testSlowAir(t, r) })
		t.Run("unplug", func(t *testing.T) { testUnplug(r.maker(t), r) })
	})
}

// testSlowAir allows no resume, so a timeout that fires breaks the stream.
func testSlowAir(t *testing.T, r *readers) {
	r.SetRate(9) // kbit/s, which leaves about 1 kB/s
	defer r.SetRate(0)
	for suite := range secretLengths {
		w := r.maker(t, noResume, "--suite", suite)
		w.exchange(w.a, w.b, "both", 3000)
		client, server := w.open(w.a, w.b, "one")
		data := testrig.Pattern(1, 6000)
		sent := testrig.Background(func() error { return testrig.Exchange(client, data, nil) })
		w.must(errors.Join(testrig.Exchange(server, nil, data), sent(), w.a.Stop(), w.b.Stop()))
	}
}

func testBadAir(w *world, r *readers) {
	client, server := w.open(w.a, w.b, "noisy")
	frames := 0
	r.SetFilter(func([]byte, bool) emu.Fate {
		frames++
		return map[int]emu.Fate{20: emu.Damaged, 41: emu.Damaged, 70: emu.Lost, 141: emu.Lost}[frames]
	})
	w.must(testrig.Both(client, server, 1, 30_000))
	if r.SetFilter(nil); frames < 141 {
		w.Errorf("only %d frames crossed", frames)
	}
}

func testUnplug(w *world, r *readers) {
	client, server := w.open(w.a, w.b, "lasting")
	data := testrig.Pattern(1, 60_000)
	sent := testrig.Background(func() error { return testrig.Exchange(client, data, nil) })
	w.must(testrig.Expect(io.LimitReader(server, 5000), data[:5000]))
	w.must(r.plugged[1].Unplug(w.ctx))
	w.await(w.b, isWaiting)
	r.plug(w, 1)
	w.must(errors.Join(testrig.Exchange(server, nil, data[5000:]), sent()))
	if !strings.Contains(w.b.Log(), "resumed=true") {
		w.Error("the stream did not have to resume")
	}
}
