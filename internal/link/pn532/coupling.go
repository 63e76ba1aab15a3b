package pn532

import (
	"errors"
	"fmt"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
)

const (
	// A rate has passed its trial after this many answers, which is a whole handshake and may be
	// all of a tap. Before that, trialFaults frames in a row without a good answer end the link.
	trialAnswers, trialFaults = 2, 3

	// A lowered rate is kept until there has been no link for this long.
	loweredTime = time.Minute
)

var errWeak = errors.New("the peer cannot be heard")

// A rateTrial notices two antennas that reach each other at a low rate, and not at the link's.
type rateTrial struct {
	started         bool
	rate            dep.Rate
	answers, faults int
	damaged         int // how many of the faults were damaged frames, and not silence
}

func (t *rateTrial) start(rate dep.Rate) { *t = rateTrial{started: true, rate: rate} }

// note takes the result of an exchange, and returns the one to go on with.
func (t *rateTrial) note(err error) error {
	switch {
	case err == nil:
		t.answers, t.faults, t.damaged = t.answers+1, 0, 0
	case errors.Is(err, dep.ErrDamaged):
		t.faults, t.damaged = t.faults+1, t.damaged+1
	case errors.Is(err, dep.ErrTimeout):
		t.faults++
	}
	if t.failed() && t.answers < trialAnswers {
		return errWeak
	}
	return err
}

// failed is true of a link that ended at its start, or in damaged frames. Devices that part
// later give silence instead.
func (t *rateTrial) failed() bool {
	return t.started && t.rate > dep.Rate106A && (t.answers < trialAnswers && t.faults >= trialFaults || t.damaged >= trialFaults)
}

// A rateLimit is the fastest rate at which to run the next link.
type rateLimit struct {
	lowered dep.Rate
	until   time.Time
}

func (l *rateLimit) fastest() dep.Rate {
	if time.Now().Before(l.until) {
		return l.lowered
	}
	return dep.Rate424F
}

// afterLink returns an error if the link has lowered the limit.
func (l *rateLimit) afterLink(t rateTrial, limitBefore dep.Rate) error {
	l.lowered, l.until = limitBefore, time.Now().Add(loweredTime)
	if !t.failed() {
		return nil
	}
	l.lowered = t.rate - 1
	return fmt.Errorf("%w at %d kbit/s, so the next link is at %d; for more speed, hold the antennas in line and a little apart", errWeak, 106<<t.rate, 106<<l.lowered)
}
