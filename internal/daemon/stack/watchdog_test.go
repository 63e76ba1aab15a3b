package stack_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

func TestLoopThatMissesItsPromiseIsStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inproc.NewDevice(t, "a")
		host := s.Host(link.RoleRule{}).Watchdog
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
