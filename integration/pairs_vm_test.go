//go:build vm

package integration

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// usbFrame is the unit of time on a full-speed USB bus.
const usbFrame = time.Millisecond

var controllerPairs = [][]emu.Kind{
	{emu.PN533, emu.PN533},
	{emu.NCI, emu.NCI},
	{emu.ParentlessNCI, emu.ParentlessNCI},
	{emu.PN533, emu.NCI},
	{emu.PN533, emu.RCS380},
	{emu.NCI, emu.RCS380},
}

// eachPair runs scenario on each pair, freshly plugged in, with default settings.
func eachPair(t *testing.T, pairs [][]emu.Kind, scenario func(*world, *readers)) {
	for _, kinds := range pairs {
		t.Run(string(kinds[0]+"_"+kinds[1]), func(t *testing.T) {
			r := plugReaders(t, kinds...)
			scenario(r.maker(t), r)
		})
	}
}

// TestVMPairs has each pair meet, exchange a key, carry data both ways, part and resume.
func TestVMPairs(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		eachPair(t, controllerPairs, func(w *world, _ *readers) { testKeyExchange(w); testWobble(w, 1, 2000) })
	})
}

func TestVMLongPairs(t *testing.T) {
	inGuests(t, func(t *testing.T) {
		pairs := append([][]emu.Kind{{emu.ACR122U, emu.PaSoRi}}, controllerPairs...)
		eachPair(t, pairs, func(w *world, r *readers) {
			testWobble(w, 3, 3000)
			// A real bus takes time. Without any, a restart can jam the pn533 driver, which
			// testRestartOnLiveLink covers.
			r.SetBusDelay(usbFrame)
			for _, d := range []*testrig.Device{w.a, w.b} {
				w.await(d, testrig.Linked)
				d.Kill()
				w.must(d.Start(w.ctx))
				w.exchange(w.a, w.b, "after-"+d.Name, 1000)
			}
			testTagsThenPeer(w, r, 1)
		})
	})
}

// adapterIs is true of a daemon whose adapter is in this state, with such an error.
func adapterIs(state, problem string) func(report.Status) bool {
	return func(s report.Status) bool {
		return len(s.Adapters) == 1 && s.Adapters[0].State == state && strings.Contains(s.Adapters[0].Error, problem)
	}
}

// testTagsThenPeer shows tags to the first reader until it has seen them. The
// pn533 driver passes over tags that were not asked for, so there the test waits
// until the chip has found them twice.
func testTagsThenPeer(w *world, r *readers, tags int) {
	r.Part(true)
	w.await(w.a, testrig.Unlinked)
	w.await(w.b, testrig.Unlinked)
	r.SetTags(0, tags)
	w.must(errors.Join(r.AwaitTagRead(w.ctx), r.AwaitTagRead(w.ctx)))
	if r.kinds[0] == emu.NCI || r.kinds[0] == emu.ParentlessNCI {
		w.await(w.a, adapterIs("polling", "a tag or a phone"))
	}
	r.SetTags(0, 0)
	r.Part(false)
	w.exchange(w.a, w.b, "after-tags", 1000)
}

// TestVMLongWriteLengths allows no resume, so a link that drops breaks the stream.
func TestVMLongWriteLengths(t *testing.T) {
	inGuests(t, func(t *testing.T) { testWriteLengths(t, 1, 1100) })
}

func testWriteLengths(t *testing.T, shortest, longest int) {
	w := plugReaders(t, emu.PN533, emu.PN533).maker(t, noResume)
	client, server := w.open(w.a, w.b, "lengths")
	w.must(errors.Join(client.SetDeadline(time.Time{}), server.SetDeadline(time.Time{})))
	for n := shortest; n <= longest; n++ {
		for _, ends := range [][2]io.ReadWriter{{client, server}, {server, client}} {
			data := testrig.Pattern(uint64(n), n)
			_, err := ends[0].Write(data)
			if err := errors.Join(err, testrig.Expect(io.LimitReader(ends[1], int64(n)), data)); err != nil {
				t.Fatalf("a write of %d bytes: %v", n, err)
			}
		}
	}
}
