//go:build linux

package cli

import (
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

func TestAVisitLastsUntilItsDeviceHasBeenAwayForTheResumeTime(t *testing.T) {
	var v visits
	paired := report.Peer{ID: "a", Key: "first", Paired: true, State: report.Linked}
	stranger, waiting, restarted := paired, paired, paired
	stranger.Paired, waiting.State, restarted.Key = false, report.Waiting, "second"
	for i, step := range []struct {
		second, resume int
		peers          []report.Peer
		arrivals       int
	}{
		{0, 30, []report.Peer{stranger}, 0},
		{1, 30, []report.Peer{paired, restarted}, 1}, // on two adapters
		{100, 30, []report.Peer{paired}, 0},
		{101, 30, []report.Peer{waiting}, 0},
		{130, 30, []report.Peer{restarted}, 0},
		{131, 30, nil, 0},
		{161, 30, []report.Peer{paired}, 1},
		{162, 0, []report.Peer{paired}, 0},
		{163, 0, []report.Peer{restarted}, 1},
	} {
		status := report.Status{Resume: float64(step.resume), Peers: step.peers}
		if got := v.arrivals(status, time.Unix(int64(step.second), 0), func(p report.Peer) bool { return p.Paired }); len(got) != step.arrivals {
			t.Errorf("step %d gave %v", i, got)
		}
	}
}
