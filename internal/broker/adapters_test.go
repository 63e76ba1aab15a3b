package broker

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

func TestLoopThatMissesItsPromiseIsStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(Config{}, Settings{})
		b.Alive("late", time.Second)
		b.Alive("patient", time.Minute)
		b.Alive("ended", time.Second)
		b.Alive("ended", 0)
		time.Sleep(2 * time.Second)
		if got := b.Stalled(); !slices.Equal(got, []string{"late"}) {
			t.Errorf("got %q", got)
		}
	})
}

func TestSameProblemIsLoggedOnce(t *testing.T) {
	var log strings.Builder
	b := New(Config{Log: slog.New(slog.NewTextHandler(&log, nil))}, Settings{})
	for _, state := range []link.State{link.Polling, link.Polling, link.Down, link.Down} {
		b.Report(link.Status{Adapter: "nfc0", State: state, Err: errors.New("not an NFC-SEC peer")})
		b.Report(link.Status{Adapter: "nfc0", State: link.Polling})
	}
	if strings.Count(log.String(), "\n") != 1 {
		t.Errorf("the log is:\n%s", &log)
	}
}
