package board

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/clock"
)

// clockSlack is how far a board's clock may be behind, and be left alone.
const clockSlack = time.Minute

// A Clock is a board's.
type Clock struct {
	Now            func() time.Time
	IsSynchronised func() bool
	Set            func(time.Time) error
}

var systemClock = Clock{
	Now:            time.Now,
	IsSynchronised: clock.IsSynchronised,
	// timedated would refuse while a time service is enabled, even one that has never had an answer.
	Set: func(t time.Time) error {
		to, err := unix.TimeToTimespec(t)
		if err != nil {
			return err
		}
		return unix.ClockSettime(unix.CLOCK_REALTIME, &to)
	},
}

// advance sets a clock that is behind and not synchronised. No clock is ever set back.
func (c Clock) advance(to time.Time) (isSet bool, _ error) {
	if to.Sub(c.Now()) <= clockSlack || c.IsSynchronised() {
		return false, nil
	}
	err := c.Set(to)
	return err == nil, err
}

// takeTime gives the board the peer's time. A server's certificate cannot be checked without it.
func (s *setUp) takeTime() error {
	if s.Time <= 0 {
		return nil
	}
	theirs := time.Unix(s.Time, 0).UTC()
	isSet, err := s.machine.Clock.advance(theirs)
	if err != nil {
		s.warn(plan.Notice, fmt.Sprintf("the board's clock is behind, and was not set: %v", err))
	}
	if isSet {
		s.warn(plan.Notice, "the board's clock was behind, and has been set to "+theirs.Format(time.DateTime+" MST"))
	}
	if !isSet && s.current().Time == 0 {
		return nil
	}
	// A later set-up replaces the stored time, which cures one from a clock that was fast.
	return s.change(func(state *State) { state.Time = s.Time })
}

// restoreTime is for a board that has no battery for its clock, and whose network needs the time.
func (b *board) restoreTime() {
	stored := b.current().Time
	if stored == 0 {
		return
	}
	if _, err := b.machine.Clock.advance(time.Unix(stored, 0)); err != nil {
		b.log.Warn("clock not set", "error", err)
	}
}
