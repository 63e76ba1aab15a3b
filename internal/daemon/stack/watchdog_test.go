package stack

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestLoopThatMissesItsPromiseIsStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(Config{}, Settings{})
		host := &s.watchdog
		host.Alive("late", time.Second)
		host.Alive("patient", time.Minute)
		host.Alive("ended", time.Second)
		host.Alive("ended", 0)
		time.Sleep(2 * time.Second)
		if got := s.Stalled(); !slices.Equal(got, []string{"late"}) {
			t.Errorf("got %q", got)
		}
	})
}
