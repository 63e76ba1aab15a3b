package integration

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

// adapterHas is true of a daemon whose named adapter is in this state.
func adapterHas(name, state string) func(report.Status) bool {
	return func(s report.Status) bool {
		return slices.ContainsFunc(s.Adapters, func(a report.Adapter) bool { return a.Name == name && a.State == state })
	}
}

// plugBoard returns the setting for an emulated PN532 that it puts in a place.
func (w *world) plugBoard(air *emu.Air, place int, options emu.PN532Options, name string) string {
	port := w.path(name + ".tty")
	board, err := air.PlugPN532(place, port, options)
	w.must(err)
	w.Cleanup(board.Unplug)
	return "pn532:" + port
}

func TestStreamMovesBetweenTransports(t *testing.T) {
	t.Parallel()
	w, air := newWorld(t), new(emu.Air)
	air.Part(true)
	w.linkOverSim(
		[]string{"--transport", w.plugBoard(air, 0, emu.PN532Options{}, "a") + ",role=target,name=board"},
		[]string{"--transport", w.plugBoard(air, 1, emu.PN532Options{}, "b") + ",role=initiator"},
	)
	client, server := w.open(w.a, w.b, "moving")
	data := testrig.Pattern(1, 6000)
	carriedOn := func(adapter string, part []byte) {
		_, err := client.Write(part)
		w.must(errors.Join(err, testrig.Expect(io.LimitReader(server, int64(len(part))), part)))
		w.await(w.a, func(s report.Status) bool {
			return slices.ContainsFunc(s.Peers, func(p report.Peer) bool {
				return p.Adapter == adapter && strings.HasPrefix(s.Channels[0].Key, p.Key+"/")
			})
		})
	}
	carriedOn("sim0", data[:2000])

	// The second link has a session of its own before the first is lost.
	air.Part(false)
	w.await(w.a, func(s report.Status) bool { return len(s.Peers) == 2 })
	w.field.MoveTo("")
	carriedOn("board", data[2000:4000])

	air.Part(true)
	w.field.MoveTo(w.path("b.air"))
	carriedOn("sim0", data[4000:])
	w.must(testrig.Both(client, server, 1, 100))
	if got := w.run(w.a, "nfcsec", "status").succeeds(); !strings.Contains(got, ", role target") || !strings.Contains(got, "sim0 linked, role initiator") {
		t.Errorf("the status is:\n%s", got)
	}
	w.run(w.a, "nfcsec", "doctor").prints("a PN532 answers on ")
}

func TestTransportThatFailsHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.linkOverSim([]string{"--transport", "pn532:" + w.path("absent"), "--transport", "sim:" + w.path("late,folder/air") + ",role=target,name=late"}, nil)
	w.exchange(w.a, w.b, "working", 1000)
	w.await(w.a, adapterHas("pn532", "absent"))
	w.await(w.a, adapterHas("late", "down"))
	w.must(os.Mkdir(w.path("late,folder"), 0o700))
	third := w.start("c", "--transport", "sim:"+w.path("late,folder/air")+",role=initiator")
	w.exchange(third, w.a, "later", 1000)
}
